"""Solving on a finer grid than the one that is saved, where lanes or dots call for it."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.common.dataset import State, Variables
from phenomig_cli.fields.formulas import depends_on
from phenomig_cli.fields.grid import coarsen
from phenomig_cli.jit.threads import Team
from phenomig_cli.model.environment import Environment
from phenomig_cli.model.growth import front_width
from phenomig_cli.solvers.contract import Datasheet, Solver
from phenomig_cli.solvers.costs import Cost

# Grid squares across a thing: a subdivision aims at the WANTED, and warns below the NEEDED.
# docs/numerics.md has the errors that were measured with them.
_CELLS_WANTED = 6  # across the narrowest feature
_CELLS_NEEDED = 3
_GAP_WANTED = 4  # across the narrowest gap between walls
_GAP_NEEDED = 2
_WALL_WANTED = 1.5  # across the thinnest wall: above √2, so that it splits no square
_CELLS_IN_A_FRONT = 2  # its speed is then right to 1%
_STEEPEST_FRONT = 1.2  # the spacing over a front's width, above which to warn
_MOST_PARTS = 4  # along each axis, unless more are asked for
# Widths are only estimates, so a near miss neither adds a part nor warns.
_SPARE_PART = 0.1
_NEARLY = 0.95  # of what is needed
# It is no use to subdivide if the most parts would still fall short by these factors.
_HOPELESS_FEATURE = 2  # of what is needed
_HOPELESS_WALL = 4  # of what is wanted
_ACROSS_A_WALL = 0.1  # an axis with less of the wall's normal is not subdivided for it
_SEALED_AREA = 0.3  # in grid squares: warn if more open area than this is sealed


def subdividing(
    plain: Datasheet,
    layer_spacing: Callable[[Environment], Floats],
    affordable: Callable[[Environment], bool],
) -> Datasheet:
    """The same solver, on as many parts of each grid square as `refine.grid` says or lanes need.

    `layer_spacing` gives, by axis, the spacing that the solver needs where cells gather at edges.
    `affordable` bounds an unasked subdivision, by estimates that are the same on any machine.
    """

    def parts(environment: Environment) -> list[int]:
        grid, given = environment.grid, environment.scenario.refine.grid
        if given is not None:
            return [given[axis % len(given)] for axis in range(grid.ndim)]
        across = _cells_across(environment)
        if across.min() * _MOST_PARTS < _CELLS_NEEDED / _HOPELESS_FEATURE:
            return [1] * grid.ndim
        wanted = np.maximum(_CELLS_WANTED / across, grid.spacing / layer_spacing(environment))
        wanted = np.maximum(wanted, _CELLS_IN_A_FRONT * _front_steepness(environment))
        wanted = np.ceil(np.maximum(wanted, parts_for_walls(environment)) - _SPARE_PART).clip(
            1, _MOST_PARTS
        )
        while wanted.max() > 1:
            if affordable(environment.subdivided(wanted.astype(int).tolist())):
                break
            wanted = wanted.clip(1, wanted.max() - 1)
        return [int(count) for count in wanted]

    def build(environment: Environment, team: Team) -> Solver:
        finer = environment.subdivided(parts(environment))
        solver = plain.build(finer, team)
        return solver if finer is environment else _Subdivided(solver, environment)

    def cost(environment: Environment, threads: int) -> Cost:
        finer, saved = environment.subdivided(parts(environment)), plain.cost(environment, threads)
        return (
            saved if finer is environment else replace(plain.cost(finer, threads), disk=saved.disk)
        )

    def doubts(environment: Environment) -> Iterator[str]:
        finer = environment.subdivided(parts(environment))
        yield from plain.doubts(finer)
        yield from _too_coarse(environment, finer)
        yield from _walls_too_fine(finer)
        if _front_steepness(finer).max() > _STEEPEST_FRONT:
            yield (
                f"a front of growing cells is about {front_width(finer):.2g} wide, under a grid "
                "square, and will move too fast. Lower grid.spacing, or use `phenomig micro`."
            )

    return replace(
        plain,
        build=build,
        settings=lambda scenario: (
            plain.settings(scenario) | {"refine": scenario.refine.model_dump()}
        ),
        cost=cost,
        doubts=doubts,
        parts=parts,
    )


def _cells_across(environment: Environment) -> Floats:
    """Grid cells across the narrowest feature, along each axis."""
    return np.asarray(np.min(list(environment.widths.values()), axis=0) / environment.grid.spacing)


def _too_coarse(environment: Environment, finer: Environment) -> Iterator[str]:
    if (across := _cells_across(finer)).min() >= _CELLS_NEEDED * _NEARLY:
        return
    axis = int(across.argmin())
    width, spacing = across[axis] * finer.grid.spacing[axis], environment.grid.spacing[axis]
    key = min(environment.widths, key=lambda key: environment.widths[key][axis])
    yield (
        f"a feature of `{key}` is about {width:.2g} wide, and spans under "
        f"{'two' if width < 2 * spacing else 'three'} grid squares. Lower grid.spacing to "
        f"{width / _CELLS_NEEDED:.2g}, or use `phenomig micro`."
    )


def _front_steepness(environment: Environment) -> Floats:
    """The spacing over a front's width, along each axis that one can run along."""
    along = [a in depends_on(environment.initial) for a in range(environment.grid.ndim)]
    return np.asarray(environment.grid.spacing / front_width(environment) * along)


def parts_for_walls(environment: Environment) -> Floats:
    parts, walls = np.ones(environment.grid.ndim), environment.walls
    if walls:
        gap, wall = walls.narrowest
        for narrow, cells in ((gap, _GAP_WANTED), (wall, _WALL_WANTED * walls.split.any())):
            if narrow.width * _MOST_PARTS > cells / _HOPELESS_WALL:
                parts = np.maximum(
                    parts, cells / narrow.width * (np.abs(narrow.normal) > _ACROSS_A_WALL)
                )
    return parts


def _walls_too_fine(environment: Environment) -> Iterator[str]:
    walls, grid = environment.walls, environment.grid
    if walls is None:
        return
    gap, cure = walls.narrowest[0], "Lower grid.spacing, or use `phenomig micro`."

    def near(place: Floats) -> str:
        return ", ".join(f"{x:.4g}" for x in grid.lower + place * grid.spacing)

    if walls.openings.fraction[walls.split].sum() > _SEALED_AREA:
        yield (
            f"a wall near ({near(np.argwhere(walls.split)[0] + 0.5)}) is thinner than a grid "
            "square. No cell passes it, but those in the "
            f"{walls.split.sum()} grid squares that such walls "
            f"split are held there. It acts as a thicker wall, with narrower openings. {cure}"
        )
    elif gap.width < _NEARLY * _GAP_NEEDED:
        width = gap.width / np.linalg.norm(gap.normal / grid.spacing)
        yield (
            f"a gap between walls near ({near(gap.place)}) is about {width:.2g} wide, too narrow "
            f"for the grid to say how many cells pass. {cure}"
        )


def cues_too_coarse(environment: Environment) -> Iterator[str]:
    """For `micro`, whose cells need no grid, but whose evolving cues do."""
    narrow = (
        environment.assay.rule_fields
        and (environment.widths["rules"] < _CELLS_NEEDED * _NEARLY * environment.grid.spacing).any()
    )
    if narrow or any(_walls_too_fine(environment)):
        yield (
            "a wall, a gap or a source is too fine for the grid on which the cues evolve, so they "
            "may be off near it. Lower grid.spacing."
        )


class _Subdivided:
    """Hands on another solver's output as averages over the scenario's grid squares."""

    def __init__(self, inner: Solver, environment: Environment) -> None:
        self.inner, self.shape, self.axes = inner, environment.grid.shape, environment.scenario.axes

    @property
    def progress(self) -> float:
        return self.inner.progress

    def constants(self) -> Variables:
        return self._averaged(self.inner.constants())

    def late_constants(self) -> Variables:
        return self._averaged(self.inner.late_constants())

    def template(self) -> Variables:
        return self._averaged(self.inner.template())

    def advance(self, deadline: float) -> Iterator[Variables]:
        return map(self._averaged, self.inner.advance(deadline))

    def warnings(self) -> list[str]:
        return self.inner.warnings()

    def state(self) -> State:
        return self.inner.state()

    def restore(self, state: State) -> None:
        self.inner.restore(state)

    def _averaged(self, variables: Variables) -> Variables:
        averaged = dict(variables)
        for name, variable in variables.items():
            if variable.dimensions[1:] == self.axes:  # a density for each type
                shape = len(variable.values), *self.shape
                averaged[name] = variable._replace(values=coarsen(variable.values, shape))
            if variable.dimensions[: len(self.axes)] != self.axes:
                continue
            values, rest = variable.values, variable.values.shape[len(self.axes) :]
            result = coarsen(values, (*self.shape, *rest))
            if name.startswith("mean_"):  # a mean over cells, wherever there are any
                weights = variables["density"].values.reshape(
                    values.shape[: len(self.axes)] + (1,) * len(rest)
                )
                total = coarsen(weights, (*self.shape, *[1] * len(rest)))
                weighted = coarsen(np.nan_to_num(values) * weights, result.shape)
                result = np.divide(weighted, total, out=result.copy(), where=total > 0)
            averaged[name] = variable._replace(values=result)
        return averaged
