"""Solves for the live fields along with the cells: their density, and evolving cues."""
