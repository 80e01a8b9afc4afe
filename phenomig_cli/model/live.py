"""Live fields: those that are solved for along with the cells.

They are numbered in rows: the density of all cells, that of each type, and each evolving cue. A
formula reads a row by two negative coordinates, for its value under the cell and ahead of it.
"""

from collections.abc import Iterable

from phenomig_cli.readers import limits
from phenomig_cli.scenario import Scenario
from phenomig_cli.scenario.expression import DENSITY, density_of

ALL_CELLS = 0  # the row of the whole density


def here(row: int) -> int:
    return -1 - 2 * row


def ahead(row: int) -> int:
    return -2 - 2 * row


def row_of(coordinate: int) -> int:
    return (-1 - coordinate) // 2


_ROWS = range(1 + limits.CELL_TYPES + limits.CUES)
LIVE_HERE, LIVE_AHEAD = frozenset(map(here, _ROWS)), frozenset(map(ahead, _ROWS))
LIVE = LIVE_HERE | LIVE_AHEAD


def rows_among(coordinates: Iterable[int]) -> list[int]:
    return sorted({row_of(coordinate) for coordinate in coordinates if coordinate in LIVE})


def live_names(scenario: Scenario) -> list[str]:
    """By row."""
    return [DENSITY, *map(density_of, scenario.cell_types or ()), *scenario.evolving_cues]


def first_cue_row(scenario: Scenario) -> int:
    return 1 + len(scenario.cell_types or ())
