"""What a run will cost, worked out without allocating anything or loading a kernel.

The prices, here and in each solver's `datasheet.py`, are rounded measurements on one core of a busy
2.4 GHz machine. `run` and the subdivision of grids choose by them, so a new price can change a
result.
"""

from dataclasses import dataclass

from phenomig_cli.fields.formulas import depends_on
from phenomig_cli.model.environment import Environment
from phenomig_cli.model.growth import GROWTH_PER_SPAN, fastest_growth
from phenomig_cli.model.pilot import edges_in_reach
from phenomig_cli.model.sharpness import needs_scanning

BYTES_PER_NUMBER = 8.0
TOO_LONG = 3600.0  # seconds on one core: a rule that makes a run longer is taken for a slip
_MODEST_MEMORY = 2e9  # bytes that a solver may take for a finer grid than was asked for
_PROCESS_BYTES = 200e6  # Python, its libraries and the kernels
_BYTES_PER_FRACTION = 16.0  # for each grid square and substrate
_BYTES_PER_PIXEL = 48.0  # of a picture, with all its copies
_SECONDS_PER_OPERATION = 1e-9  # of a formula at one point, in NumPy
_FEWEST_AVERAGED = 2**18  # fine squares, into which even a small grid is cut for averages
_SECONDS_PER_SPAN = 7e-5  # of growth on a grid, whatever its size
_SECONDS_PER_GROWN_VALUE = 1.5e-8  # for each span, grid square and phenotype
# The coupling loop.
_INTERVALS = 90  # in a run, as a rule
_SECONDS_PER_INTERVAL = 5e-4  # whatever the size; and as much again for each cue
_SECONDS_PER_COUPLED_SQUARE = 3e-8  # likewise, for each grid square
_SECONDS_TO_DIFFUSE = 3e-7  # more, for a cue that does
_SECONDS_AMONG_WALLS = (8e-7, 3e-6)  # in place of that: in 1D or 2D, and in 3D
_SECONDS_TO_WATCH = 0.04  # for amplified noise
# The moments of T at one place. A weight other than `edge` adds a ray of samples.
_RINGS = 2  # by the fixed rule: one of ECM and one of speed
_RINGS_PER_RAY = 9
_SECONDS_PER_RING = 3e-7
_SECONDS_PER_SPHERE = 1e-6
_NEAR_AN_EDGE = 2  # times the price, since jumps are sampled again
_SECONDS_PER_SCAN = 8e-6  # of a ring, in place of the fixed rule
_CROSSINGS_PER_SCAN = 4  # so many edges across the ring cost one scan more
_MOST_CROSSINGS = 30  # beyond which the price stops rising
_SCANS_PER_RAY = 3
_SCANS_PER_SPHERE = 12


@dataclass(frozen=True)
class Cost:
    seconds: float
    memory: float
    disk: float
    memory_advice: str
    disk_advice: str = "Raise time.save_every or grid.spacing"

    def is_modest(self, seconds: float) -> bool:
        return self.seconds <= seconds and self.memory <= _MODEST_MEMORY


def disk(environment: Environment, per_snapshot: float, once: float = 0) -> float:
    """Bytes in the run file, given the numbers per grid square in each snapshot and saved once."""
    scenario = environment.scenario
    snapshots = len(scenario.time.saved)
    once += len(scenario.substrates) * (snapshots if environment.changing_fields else 1)
    per_snapshot += len(scenario.evolving_cues)
    inputs = sum(map(len, scenario.origin.inputs.values()))
    return BYTES_PER_NUMBER * environment.grid.size * (per_snapshot * snapshots + once) + inputs


def shared_memory(environment: Environment) -> float:
    """Bytes that a run takes with any solver."""
    tables = {
        n.data for field in environment.fields.values() for n in field.walk() if n.op == "table"
    }
    fractions = _BYTES_PER_FRACTION * environment.grid.size * len(environment.scenario.substrates)
    return (
        _PROCESS_BYTES + fractions + _BYTES_PER_PIXEL * sum(table.values.size for table in tables)
    )


def averaging_seconds(environment: Environment) -> float:
    """The time to average the layout and the start over the grid."""
    fields = (environment.initial, *environment.shares, environment.phenotype)
    operations = sum(len(field.walk()) for field in fields if len(depends_on(field)) > 1)
    squares = max(_FEWEST_AVERAGED, environment.grid.size)
    return float(_SECONDS_PER_OPERATION * operations * 2**environment.grid.ndim * squares)


def growth_spans(environment: Environment) -> float:
    """How often a grid solver pauses for divisions and deaths."""
    scenario = environment.scenario
    return (
        fastest_growth(environment)
        * scenario.time.duration
        / GROWTH_PER_SPAN
        * scenario.refine.time
    )


def growth_seconds(environment: Environment, phenotypes: int) -> float:
    values = environment.grid.size * phenotypes
    return growth_spans(environment) * (_SECONDS_PER_SPAN + _SECONDS_PER_GROWN_VALUE * values)


def usual_intervals(environment: Environment) -> float:
    """Of the coupling loop, in a grid solver."""
    return _INTERVALS * environment.scenario.refine.time * environment.scenario.is_coupled


def coupling_seconds(environment: Environment, intervals: float, squares: float) -> float:
    """The loop's own time, without what a solver does to obey it."""
    cues, in_3d = environment.scenario.evolving_cues.values(), environment.grid.ndim == 3
    per_square = _SECONDS_PER_COUPLED_SQUARE * (1 + len(cues))
    per_square += sum(cue.diffusion > 0 for cue in cues) * (
        _SECONDS_AMONG_WALLS[in_3d] if environment.walls else _SECONDS_TO_DIFFUSE
    )
    watching = _SECONDS_TO_WATCH * environment.scenario.rules_feel_cells
    return intervals * (_SECONDS_PER_INTERVAL * (1 + len(cues)) + per_square * squares) + watching


def sensing_seconds(environment: Environment, everywhere: float, near_edges: float) -> float:
    """The time to take the moments of T.

    They are taken at `everywhere` places in each grid square, and at `near_edges` more in those
    with an edge in reach.
    """
    scenario, grid = environment.scenario, environment.grid
    rays = sum(weight.type != "edge" for weight in (scenario.sensing.weight, scenario.speed_weight))
    share, crossings = edges_in_reach(environment)
    per_ring = _SECONDS_PER_SPHERE if grid.ndim == 3 else _SECONDS_PER_RING
    fixed = (_RINGS + _RINGS_PER_RAY * rays) * per_ring
    near = _NEAR_AN_EDGE * fixed
    if any(needs_scanning(environment)):
        scans = 1 + min(crossings, _MOST_CROSSINGS) / _CROSSINGS_PER_SCAN
        near = _SECONDS_PER_SCAN * scans * (1 + _SCANS_PER_RAY * rays)
        near *= _SCANS_PER_SPHERE if grid.ndim == 3 else 1
    total = everywhere * (1 - share) * fixed + (everywhere + near_edges) * share * near
    return float(grid.size * total * scenario.refine.sensing ** (grid.ndim - (rays == 0)))
