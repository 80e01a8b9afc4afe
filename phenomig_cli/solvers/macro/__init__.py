"""The macroscopic equations."""
