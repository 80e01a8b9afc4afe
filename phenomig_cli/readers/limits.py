"""Limits on input, far above real use, so that a hostile or broken file is refused quickly."""

SCENARIO_BYTES = 1_000_000
NESTING = 20
VALUES = 100_000  # after aliases are expanded
EXTENDS_DEPTH = 32
EXPRESSION_CHARACTERS = 10_000
EXPRESSION_DEPTH = 200
INPUT_BYTES = 400_000_000
CSV_BYTES = 50_000_000
PIXELS = 50_000_000
SUBSTRATES = 100
REGIONS = 100
SNAPSHOTS = 100_000
FRAMES = 1_000_000
TRACK_BYTES = 4_000_000_000
TRACK_POINTS = 20_000_000
MAGNITUDE = 1e30  # beyond it, or below its inverse, products of inputs leave single precision
SHEET_BYTES = 200_000_000  # of an XLSX workbook, unpacked
SHEET_CELLS = 5_000_000
