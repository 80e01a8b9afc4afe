"""The statistics of tracks, measured or simulated."""
