"""Parameters from measurements, with intervals."""
