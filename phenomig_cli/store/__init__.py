"""Run files, provenance and checkpoints. Knows nothing of how a solver works."""
