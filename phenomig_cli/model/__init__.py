"""The biology, once, for all solvers. Knows nothing of time stepping or files."""
