"""Measurements, and what a scenario predicts for them."""
