"""Pictures from run files. Knows nothing of the solvers."""
