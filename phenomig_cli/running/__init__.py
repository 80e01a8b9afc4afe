"""One checked solve, in memory or into a run file."""
