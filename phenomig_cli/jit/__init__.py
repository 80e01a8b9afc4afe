"""Numba, threads, vector arithmetic and random streams. Knows nothing of cells."""
