"""The figures and claims of Lorenzi, Loy and Villa, from phenomig's commands."""
