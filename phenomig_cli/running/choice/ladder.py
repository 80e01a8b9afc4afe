"""A grid solver on finer and finer grids: which one to solve next.

Level n cuts each of the scenario's grid squares into n parts along an axis. The error of a solve
has three sources: the grid, which a `GridStudy` measures; the nodes, that is the directions,
speeds, phenotypes and time steps; and the solver's bias, which comes from its closure.
"""

import math
from functools import partial
from typing import Any

import numpy as np

from phenomig_cli.analysis.accuracy import Answer, difference
from phenomig_cli.analysis.grid_study import GridStudy
from phenomig_cli.analysis.richardson import ERROR_PER_DOUBLING, ErrorLaw
from phenomig_cli.common.errors import PhenomigError
from phenomig_cli.common.wording import percent
from phenomig_cli.model.environment import Environment
from phenomig_cli.running.choice.goal import Goal
from phenomig_cli.running.choice.route import Offer, Route
from phenomig_cli.running.choice.trials import Trials
from phenomig_cli.scenario.numerics import GridSpec, Refine
from phenomig_cli.solvers import datasheet
from phenomig_cli.store.result import Result, noise_gain

# Which levels are solved. These are rules of thumb: a poor one wastes time, but whichever level is
# solved has its error measured.
_HALF = 0.5  # the first level, with half as many grid squares as the scenario along each axis
_MOST_PARTS = 64  # the most that `refine.grid` takes
_LEAST_RATIO = 1.5  # of a level to the last: closer grids differ too little to extrapolate from
_MOST_RATIO = 3  # likewise: the error law is measured again before it is trusted further
_BACK_OFF = 1.2  # a level beyond the budget is divided by this, until one is within it
_OVERSHOOT = 0.05  # levels: one that is needed by no more than this is rounded down
_AIM = 0.85  # of the error that the grid may have, so that a small misprediction still meets it
_USUAL_ERROR = 0.02  # what `Fidelity.spacing` is meant to give
_GUESSED_ORDER = 1.7  # before any is observed; the highest that a `GridStudy` believes
_LEAST_ORDER = 1.3  # for predictions, as coarse grids show a lower order than fine ones will
_MINOR = 0.5  # an error below this share of another adds at most 12% to it, as squares add
# The nodes. The first two enter the estimate.
_SENSING_ERROR = 0.002  # allowed for the usual quadrature of the surroundings, without a solve
_ERROR_PER_HALVING = 0.4  # of the change from halving the nodes: 1/3 at second order, and a margin
_STRICT_TOLERANCE = 5 * _SENSING_ERROR  # below this, that quadrature is measured and refined too
_MOST_NODE_SHARE = 0.7  # of the tolerance: beyond it, the nodes take half of its square or more
_MOST_NODE_FACTOR = 16  # four doublings, each of which starts the ladder again
_BIAS_TO_BLAME = 0.9  # of the tolerance: a larger bias is given as the reason for passing it over


class Ladder(Route):
    def __init__(self, environment: Environment, solver: str, goal: Goal, trials: Trials) -> None:
        super().__init__(environment, solver, goal, trials)
        self.environment = self.environment.with_numerics(refine=Refine())
        self.usual_parts = datasheet(solver).parts(self.environment)
        self.first_level, self.node_factor = _HALF, 1
        self.solved: list[tuple[float, Result]] = []  # by level, with the present nodes
        self.study: GridStudy | None = None  # of the last three of them, once there are two
        self.with_open_tips: Result | None = None
        self.node_error = 0.0  # until there is a study
        self.bias = self.fidelity.bias(self.environment, None)

    # Deciding on the next level.

    def offer(self, budget: float) -> Offer | None:
        tolerance, (unbiased_level, bias) = self.goal.tolerance, self._level_without_bias()
        # A larger error from the nodes will be refined away, in `_climb`.
        floor = math.hypot(bias, min(self.node_error, _MINOR * tolerance))
        # The grid may take what the floor leaves of the tolerance, or else be minor beside it.
        allowed = math.sqrt(max(tolerance**2 - floor**2, (_MINOR * floor) ** 2))
        if self.study and self.study.error < _MINOR * allowed and unbiased_level <= self._level:
            return None  # a finer grid would gain next to nothing
        law = self._error_law()
        needed = max(math.ceil(law.level_for(_AIM * allowed) - _OVERSHOOT), unbiased_level)
        if (target := self._affordable_level(needed, budget)) is None:
            return None
        error = math.hypot(floor if target >= unbiased_level else self.bias, law.error_at(target))
        return Offer(error, self._price_up_to(target), partial(self._climb, self._towards(target)))

    def _level_without_bias(self) -> tuple[int, float]:
        """A bias that matters may end within two doublings: the level for that, and its bias."""
        if self.solved and self.bias > _MINOR * self.goal.tolerance:
            last, densities = max(1, int(self._level)), self.solved[-1][1]["density"]
            for level in (last, 2 * last, 4 * last):
                if level <= self._top_level and not self.fidelity.bias(self._at(level), densities):
                    return level, 0.0
        return 1, self.bias

    def _error_law(self) -> ErrorLaw:
        """How the grid's error falls: as it was measured, or else as the solver guesses."""
        if study := self.study:
            return ErrorLaw(self._level, study.extrapolated_error, max(study.order, _LEAST_ORDER))
        grid = self.environment.grid
        spacing = grid.spacing[np.greater(grid.shape, 1)].max(initial=0)
        level = max(min(self.usual_parts), spacing / self.fidelity.spacing(self.environment))
        return ErrorLaw(level, _AIM * _USUAL_ERROR, _GUESSED_ORDER)

    def _affordable_level(self, needed: int, budget: float) -> int | None:
        level, least = min(max(needed, self._least_level), self._top_level), self._least_level
        while level > least and self._price_up_to(level) > budget:
            level = max(least, int(level / _BACK_OFF))
        return level if level >= least and self._price_up_to(level) <= budget else None

    def _towards(self, target: int) -> float:
        """The next level on the way. The two coarsest come first, to measure the error law."""
        if not self.study:
            return 2 * self._level or self.first_level
        level = min(target, int(_MOST_RATIO * self._level))
        if target / _LEAST_RATIO < level < target:  # the target would be too close to follow it
            return max(self._least_level, int(target / _LEAST_RATIO))
        return level

    @property
    def _level(self) -> float:
        return self.solved[-1][0] if self.solved else 0

    @property
    def _least_level(self) -> int:
        """The coarsest that would give a new answer."""
        return math.ceil(_LEAST_RATIO * self._level if self.study else 2 * self.first_level)

    @property
    def _top_level(self) -> int:
        return _MOST_PARTS // max(self._parts(1))

    # The trial at a level, and its price.

    def _parts(self, level: float) -> list[int]:
        """Axes that the solver would cut more finely stay ahead of the others."""
        return [max(1, int(level)) * (n // min(self.usual_parts)) for n in self.usual_parts]

    def _at(self, level: float, **sections: Any) -> Environment:
        environment, factor = self.environment, self.node_factor
        refine = Refine(
            grid=tuple(self._parts(level)),
            sensing=factor if self.goal.tolerance < _STRICT_TOLERANCE else 1,
            velocities=factor,
            phenotypes=factor,
            time=factor if environment.changes else 1,
        )
        if level == _HALF:  # it is never the answer, so it saves only the end
            spacing = environment.grid.extent / np.ceil(np.divide(environment.grid.shape, 2))
            sections["grid"] = GridSpec(spacing=tuple(spacing))
            sections["time"] = environment.scenario.time.at_end_only()
        return environment.with_numerics(**{"refine": refine} | sections)

    def _price(self, level: float) -> float:
        if max(self._parts(level)) > _MOST_PARTS:
            return math.inf
        return self.trials.price(self._at(level), self.solver) * (2 if self.with_open_tips else 1)

    def _price_up_to(self, level: int) -> float:
        """It includes the first two solves, each at the first one's price, until they are done."""
        first = 0.0 if self.study else self._price(self.first_level) * (2 - len(self.solved))
        return first + self._price(level)

    def least_price(self) -> float:
        return self._price_up_to(self._least_level)

    # Solving a level, and what is learnt from it.

    def _climb(self, level: float) -> None:
        environment = self._at(level)
        try:
            result = self.trials.solve(environment, self.solver)
        except PhenomigError:
            if level != _HALF:
                raise
            self.first_level = 1  # so coarse a grid may find no cells, or no gap in a wall
            return
        self.with_open_tips = self._solve_with_open_tips(level) if self.solved else None
        self.solved.append((level, result))
        self.bias = self.fidelity.bias(environment, result["density"]) * noise_gain(result) ** 0.5
        if len(self.solved) < 2:
            return
        study = self.study = self._study(self._warnings(result, environment))
        if len(self.solved) == 2:
            self.node_error = self._measure_node_error()
        answer = self._answer(study)
        # After a new start, the old answer stands until it is bettered or there are three grids.
        if self.answer is None or answer.error < self.answer.error or len(self.solved) > 2:
            self.answer = answer
        if self._needs_more_nodes(study):
            self.node_factor *= 2
            self.solved, self.study, self.node_error = [], None, 0.0

    def _needs_more_nodes(self, study: GridStudy) -> bool:
        most = max(_MOST_NODE_SHARE * self.goal.tolerance, _MINOR * study.extrapolated_error)
        return self.node_error > most and self.node_factor < _MOST_NODE_FACTOR

    def _solve_with_open_tips(self, level: float) -> Result | None:
        """Sealed tips make a thin wall too long, and open ones too short: the truth lies between.

        Refining does not show that error, as several grids may end the wall at the same place.
        """
        environment = self._at(level, time=self.environment.scenario.time.at_end_only())
        walls = environment.subdivided(self._parts(level)).walls
        if not (walls and walls.tips.any()):
            return None
        return self.trials.solve(environment.with_open_tips(), self.solver, keep=False)

    def _measure_node_error(self) -> float:
        """Solve the coarsest grid again: once with some nodes halved, once with others doubled."""
        (level, usual), is_strict = self.solved[0], self.goal.tolerance < _STRICT_TOLERANCE
        environment, errors = self._at(level), [0.0 if is_strict else _SENSING_ERROR]
        keys = ["sensing", "phenotypes"] * is_strict + ["time"] * bool(environment.changes)
        refine = environment.scenario.refine
        doubled = refine.model_copy(update={key: 2 * getattr(refine, key) for key in keys})
        for sections, factor in (
            (self.fidelity.rougher(environment), _ERROR_PER_HALVING),
            ({"refine": doubled} if keys else {}, ERROR_PER_DOUBLING),
        ):
            if sections:
                other = self.trials.solve(self._at(level, **sections), self.solver)
                errors.append(factor * difference(other, usual, self.widths))
        return math.hypot(*errors)

    def _study(self, warnings: list[str]) -> GridStudy:
        solved, opened, usual = dict(self.solved[-3:]), self.with_open_tips, min(self.usual_parts)
        has_edges = any(found.edges.any() for found in self.environment.features.values())
        return GridStudy(
            solved, opened, warnings, usual, has_edges, self.widths, self.goal.tolerance
        )

    def _answer(self, study: GridStudy) -> Answer:
        parts = self._parts(self._level)
        finer = " x ".join(map(str, parts if len(set(parts)) > 1 else parts[:1]))
        setting = "on the scenario's grid" if max(parts) == 1 else f"on a grid {finer} times finer"
        if self.node_factor > 1:
            setting += f", with {self.node_factor} times the usual directions and nodes"
        return study.answer(setting, self.node_error, self.bias)

    def why_passed_over(self) -> str:
        if self.bias > _BIAS_TO_BLAME * self.goal.tolerance:
            size = f"by {percent(min(self.bias, 1))}" if self.solved else "with such long flights"
            return f"`{self.solver}` could be off {size}"
        if self.answer:
            return f"`{self.solver}` came to {percent(self.answer.error)}"
        return f"`{self.solver}` would take longer"
