"""`micro` with more and more cells: how many to draw next.

The error of N cells is c / √N. The constant c is guessed at first, and then measured on a pilot
sample. A pilot can also check a grid solution, which may make the full sample needless.
"""

import math
from functools import partial

from phenomig_cli.analysis import accuracy
from phenomig_cli.model.environment import Environment
from phenomig_cli.running.choice.route import Offer, Route
from phenomig_cli.store.result import Result

# These are rules of thumb: a poor one wastes time, but every sample has its own noise measured.
_FEWEST = 256  # cells; fewer would save no time
_MOST = 10**12  # cells, the most that `micro.cells` takes
_AIM = 0.95  # of the tolerance, so that a small misprediction still meets it
_LEAST_GROWTH = 1.2  # times the last sample: a smaller one would lower the error by under 9%
_FILLED_BIN = 4  # cells in a typical cell's bin; with fewer, the error falls slower than 1/√N
_PILOT_RATIO = 24  # times fewer cells than the full sample, so that a pilot adds 4% to its price
_LARGEST_PILOT = 2e5  # cells, which are enough to measure c and this machine's pace
_PILOT_GROWTH = 2  # times the last sample: a smaller pilot would tell little that is new
_ROUNDING = 0.01  # in the exponent: a count so little above a power of √2 is taken to be that power
# A pilot that checks a grid solution.
_CHECK_DISCRETISATION = 0.7  # of the tolerance: with more, the closure is not all that is in doubt
_CHECK_ERROR = 3  # times the tolerance: a solution with a larger estimate is unlikely to pass
# A pilot of this many times c / tolerance² cells shows that an exact grid solution is within about
# 0.6 of the tolerance.
_CHECK_CELLS = 10
_CHECK_NOISE = 0.15  # the most that it may have, safely below `accuracy.LEGIBLE_NOISE`
_CHECK_SAVING = 4  # it must take so many times fewer cells than the full sample
_CHECK_RISK = 2  # times its price is asked, as the solution may fail it


class Sampling(Route):
    cells = 0  # in the last sample
    cells_per_bin = 0.0  # in the bin of a typical one of them
    grid_answer: accuracy.Answer | None = None  # the best, which tells where the cells will be

    def offer(self, budget: float) -> Offer | None:
        needed = self._cells_needed()
        if (few := self._cells_to_check(needed)) and _CHECK_RISK * self._price(few) <= budget:
            price = _CHECK_RISK * self._price(few)
            return Offer(self.goal.tolerance, price, partial(self._draw, few))
        cells = self._affordable_cells(needed, budget)
        if cells < _LEAST_GROWTH * self.cells or self._price(cells) > budget:
            return None
        error = min(self._error_constant() / math.sqrt(cells), accuracy.LARGEST_ERROR)
        return Offer(error, self._price(cells), partial(self._draw, self._towards(cells)))

    def _error_constant(self) -> float:
        """The c of the last sample. While its bins are sparse, a prediction may overrule it."""
        measured = self.answer.error * math.sqrt(self.cells) if self.answer else 0.0
        if self.cells_per_bin > _FILLED_BIN:
            return measured
        density = self.grid_answer.result["density", -1] if self.grid_answer else None
        return max(accuracy.noise_constant(self.environment, density, self.widths), measured)

    def _cells_needed(self) -> int:
        cells = (self._error_constant() / _AIM / self.goal.tolerance) ** 2
        least = max(_FEWEST, _LEAST_GROWTH * self.cells, self.environment.scenario.micro.tracks)
        return _rounded_up(min(max(cells, least), _MOST))

    def _cells_to_check(self, needed: int) -> int | None:
        """Over many bins, far fewer cells can check a grid solution than can draw the density."""
        tolerance, answer = self.goal.tolerance, self.grid_answer
        if answer is None or self.environment.scenario.cells_interact:
            return None
        is_resolved = answer.sources["discretisation"] <= _CHECK_DISCRETISATION * tolerance
        to_bound = needed * _CHECK_CELLS / self._error_constant()
        cells = _rounded_up(max(to_bound, needed * (tolerance / _CHECK_NOISE) ** 2))
        is_promising = is_resolved and answer.error <= _CHECK_ERROR * tolerance
        is_useful = _PILOT_GROWTH * self.cells < cells < needed / _CHECK_SAVING
        return cells if is_promising and is_useful else None

    def _affordable_cells(self, cells: int, budget: float) -> int:
        """Step down the powers of √2, so that budgets that differ a little give the same sample."""
        while self._price(cells) > budget and cells > _FEWEST:
            power = math.ceil(2 * math.log2(cells) - _ROUNDING) - 1
            cells = max(_FEWEST, int(2 ** (power / 2)))
        return cells

    def _towards(self, cells: int) -> int:
        """A pilot comes first, unless the last sample was nearly as large as it would be."""
        pilot, last = min(cells / _PILOT_RATIO, _LARGEST_PILOT), max(self.cells, _FEWEST)
        return _rounded_up(pilot) if pilot >= _PILOT_GROWTH * last else cells

    def _with(self, cells: int) -> Environment:
        micro = self.environment.scenario.micro
        changes = {"cells": cells, "tracks": min(micro.tracks, cells)}
        return self.environment.with_numerics(micro=micro.model_copy(update=changes))

    def _price(self, cells: int) -> float:
        return self.trials.price(self._with(cells), self.solver)

    def least_price(self) -> float:
        return self._price(_FEWEST)

    def as_asked(self, budget: float) -> Result:
        """A sample with the scenario's own number of cells, or as many as the budget allows."""
        cells = self._affordable_cells(self.environment.scenario.micro.cells, budget)
        return self.trials.solve(self._with(cells), self.solver)

    def _draw(self, cells: int) -> None:
        environment = self._with(cells)
        result = self.trials.solve(environment, self.solver)
        noise = accuracy.sampling_noise(result, self.widths)
        self.cells, self.cells_per_bin = cells, noise.per_bin
        bias = self.fidelity.bias(environment, result["density"])
        warnings = self._warnings(result, environment)
        self.answer = accuracy.sampled_answer(result, noise, bias, warnings)

    def why_passed_over(self) -> str:
        return f"`{self.solver}` would need about {_rounded_up(self._cells_needed(), 1):,} cells"


def _rounded_up(cells: float, digits: int = 2) -> int:
    unit = 10 ** max(0, math.floor(math.log10(max(cells, 1))) + 1 - digits)
    return int(math.ceil(cells / unit) * unit)
