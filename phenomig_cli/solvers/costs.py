"""What a run will cost, worked out without allocating anything or loading a kernel.

The constants are rounded measurements on one 2.4 GHz core. Times are good to a factor of a few.
"""

from dataclasses import dataclass

from phenomig_cli.model.environment import Environment

_PROCESS = 200e6


@dataclass(frozen=True)
class Cost:
    seconds: float
    memory: float
    disk: float
    memory_advice: str
    disk_advice: str = "Raise time.save_every or grid.spacing"


def disk(environment: Environment, per_snapshot: float, once: float = 0) -> float:
    """From the numbers saved per grid cell."""
    scenario = environment.scenario
    snapshots = len(scenario.time.saved)
    once += len(scenario.substrates) * (snapshots if environment.changing_fields else 1)
    inputs = sum(map(len, scenario.origin.inputs.values()))
    return 8.0 * environment.grid.size * (per_snapshot * snapshots + once) + inputs


def shared_memory(environment: Environment) -> float:
    tables = {
        n.data for field in environment.fields.values() for n in field.walk() if n.op == "table"
    }
    fractions = 16.0 * environment.grid.size * len(environment.scenario.substrates)
    return _PROCESS + fractions + 48.0 * sum(table.values.size for table in tables)


def sensing_seconds(environment: Environment, phenotypes: int) -> float:
    """To take the moments of T once in every grid cell."""
    scenario, grid = environment.scenario, environment.grid
    weights = (scenario.sensing.weight, scenario.speed_weight)
    rings = sum(1 if weight.type == "edge" else 10 for weight in weights)
    return grid.size * phenotypes * rings * (1e-6 if grid.ndim == 3 else 3e-7)
