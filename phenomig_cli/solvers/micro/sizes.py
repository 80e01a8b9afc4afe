"""How many cells of a growing population are in memory at once."""

from phenomig_cli.model.environment import Environment
from phenomig_cli.model.growth import largest_multiple

BYTES_PER_CELL = 450  # its row, a second while the table grows, and room for tallies
_CELLS_PER_COLONY = 2**16  # at its largest
_MOST_FOUNDERS = 2**14


def founders_per_colony(environment: Environment) -> int:
    """It follows from the scenario alone, so that no count depends on the machine."""
    scenario = environment.scenario
    if scenario.turnover and scenario.turnover.crowds:
        return scenario.micro.cells
    size = min(_CELLS_PER_COLONY / largest_multiple(environment), _MOST_FOUNDERS)
    return min(max(1, int(size)), scenario.micro.cells)
