"""Checks that are too long for `make validate`."""
