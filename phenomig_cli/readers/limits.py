"""Limits on input, far above real use, so that a hostile or broken file is refused quickly."""

SCENARIO_BYTES = 1_000_000
NESTING = 20  # levels of YAML, or parts of a dotted key
VALUES = 100_000  # in a scenario, after its aliases are expanded
EXTENDS_DEPTH = 32  # files in a chain of `extends`
NAME_CHARACTERS = 200  # of a scenario's name
EXPRESSION_CHARACTERS = 10_000
EXPRESSION_DEPTH = 200  # nested operations, well within Python's limit on recursion
EXPRESSION_NODES = 100_000  # once chained comparisons are written out
INPUT_BYTES = 400_000_000  # of a file that a field names
CSV_BYTES = 50_000_000
PIXELS = 50_000_000  # in a picture or an array, over all its pages
CHANNELS = 10_000  # of a picture
SUBSTRATES = 100
REGIONS = 100
CUES = 100
TRAITS = 20
CELL_TYPES = 100
DOUBLINGS = 200  # of a population with no capacity; more means a rate in the wrong unit
SNAPSHOTS = 100_000  # saved times of a run
FRAMES = 1_000_000  # of a simulated track
TRACK_BYTES = 4_000_000_000
TRACK_POINTS = 20_000_000  # rows of a tracker's table
MAGNITUDE = 1e30  # beyond it, or below its inverse, products of inputs leave single precision
SHEET_BYTES = 200_000_000  # of an XLSX workbook, unpacked
SHEET_CELLS = 5_000_000
