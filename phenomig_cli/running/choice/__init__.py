"""Choosing the solver and the resolution that meet a tolerance, and estimating the error."""
