"""The coupling loop. It cuts a run into *intervals*, over which the cells feel still fields.

Over an interval, each live field is held at its value in the middle, which is extrapolated from the
last interval. That is of second order. At the end the density is measured, the cues take a step,
and the next interval's length follows from how far the extrapolation missed.
"""

import bisect
import math

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.common.dataset import State, Variable, Variables
from phenomig_cli.common.patterns import PATTERN_GAIN, PATTERN_WARNING
from phenomig_cli.fields.grid import coarsen
from phenomig_cli.model.environment import Environment
from phenomig_cli.model.live import first_cue_row, rows_among
from phenomig_cli.model.live_ranges import density_levels
from phenomig_cli.solvers.coupling.amplification import Amplification
from phenomig_cli.solvers.coupling.cues import Cue, step_all
from phenomig_cli.solvers.coupling.laplacian import Laplacian
from phenomig_cli.solvers.coupling.readings import LocalReader
from phenomig_cli.solvers.rule_epochs import epochs_of

# A miss is a share of the field's deviation in space. What is held errs by about 0.4 of it.
_ALLOWED_MISS = 0.005
_FADED = 0.1  # of its largest deviation so far, which is the least that a field is judged by
_FLAT = 1e-6  # of its size: a smaller deviation is rounding
_BEYOND_CHANCE = 3  # times the difference between the copies, from which a mean's miss is real
# Shares of the run.
_FIRST = 1e-3  # the first interval, and that after a jump in time
_LONGEST = 0.02
_SHORTEST = 1e-5
_EARLY = 0.05  # so soon after a start, an interval is brief beside the run, and may miss by more
_SAME_TIME = 2e-8  # more than a grid solver moves the end of an epoch
# The usual control of step size.
_SAFETY = 0.9
_LEAST_RATIO = 0.25  # of an interval to the last
_MOST_RATIO = 2.0  # likewise. Many in a row above 1 + √2 would make the steps of a cue unstable
_NEARLY_A_STEP = 0.3  # an interval is lengthened by up to so much of a solver's step, to fill it
_LOST = 20  # times the allowed miss, from which the shortest intervals do not follow a field
_LOST_SHARE = 0.02  # of the run: it warns if that lasts longer
_UNBALANCED = 0.02  # of a cue's amount: it warns if the imbalances of the steps add up to more

# The entries of `clock`.
_NOW, _END, _LAST, _WANTED, _RESTARTED, _IMBALANCE, _TIME_LOST = range(7)


class Coupling:
    """`fields` are (copy, row, open cell). The cells feel the first copy."""

    copies = 1

    def __init__(self, environment: Environment) -> None:
        self.environment, scenario = environment, environment.scenario
        self.laplacian = laplacian = Laplacian(environment)
        centres = environment.grid.points()[laplacian.open]
        reader, changes = LocalReader(environment, centres), environment.assay.cue_changes
        self.cues = [Cue(environment, change, laplacian, reader) for change in changes]
        self.amplification = (
            Amplification(environment, centres) if scenario.rules_feel_cells else None
        )
        self.first_cue, self.duration = first_cue_row(scenario), scenario.time.duration
        self.watched = sorted({*rows_among(environment.live_reads), *(c.row for c in self.cues)})
        live = [*(environment.rules[law] for law in sorted(environment.live_laws)), *changes]
        self.epochs = epochs_of(environment, [rule.for_one_cell({}) for rule in live])
        self.fineness = scenario.refine.time
        self.shortest, self.longest = (self.duration * share for share in (_SHORTEST, _LONGEST))
        levels = density_levels(environment, environment.type_densities)
        first = laplacian.inside(np.concatenate([levels, environment.first_cues]))
        self.fields = np.array([first] * self.copies)
        self.slopes, self.deviations = np.zeros_like(self.fields), np.zeros(len(first))
        self.amounts = np.zeros(len(first))  # by row: the largest mean size so far
        self.clock = np.zeros(_TIME_LOST + 1)
        self._restart()

    @property
    def interval(self) -> tuple[float, float]:
        return float(self.clock[_NOW]), float(self.clock[_END])

    def _restart(self) -> None:
        first = min(_FIRST * self.duration, 1 / self.environment.scenario.turning_rate)
        self.clock[[_LAST, _WANTED, _RESTARTED]] = 0, first / self.fineness, self.clock[_NOW]
        self.slopes[...] = 0

    def plan(self, stop: float, step: float = math.inf) -> None:
        """Choose the next interval on the way to a stop. It spares a solver parts of its `step`."""
        now, wanted, close = self.clock[_NOW], self.clock[_WANTED], _SAME_TIME * self.duration
        later = self.epochs.ends[bisect.bisect(self.epochs.ends, now + close) :]
        stop = later[0] if later and later[0] < stop - close else stop
        wanted = int(wanted / step + _NEARLY_A_STEP) * step if wanted > step else wanted
        parts = math.ceil((stop - now) / wanted - 1e-9)
        self.clock[_END] = stop if parts <= 1 else now + (stop - now) / parts

    def held(self, copy: int = 0) -> Floats:
        """(row, grid…): what the cells feel in this interval."""
        now, end = self.interval
        fields = self.fields[copy]
        middle = fields + (end - now) / 2 * self.slopes[copy]
        middle = np.where(fields.min(axis=1, keepdims=True) < 0, middle, np.maximum(middle, 0))
        return self.laplacian.on_grid(middle)

    def advance(self, by_type: Floats) -> None:
        """End the interval, with the densities (type, grid…) that the cells then have."""
        self._end_interval(self.laplacian.inside(density_levels(self.environment, by_type))[None])

    def _end_interval(self, levels: Floats) -> None:
        (now, end), last = self.interval, self.clock[_LAST]
        span, close = end - now, _SAME_TIME * self.duration
        expected = self.fields + span * self.slopes
        found = np.concatenate([np.maximum(levels, 0), expected[:, self.first_cue :]], axis=1)
        if self.cues:
            np.maximum(self.amounts, self.laplacian.mean(np.abs(self.fields[0])), out=self.amounts)
            # The time is just before the end, as a change may jump there.
            step = span, span / last if last else 0, end - 2 * close
            self.clock[_IMBALANCE] += max(
                step_all(self.cues, now, slopes, fields, self.amounts, *step)
                for now, slopes, fields in zip(self.fields, self.slopes, found, strict=True)
            )
        self.slopes[...], self.fields[...] = self._steadied((found - self.fields) / span), found
        self.clock[_NOW], self.clock[_LAST] = end, span
        misses = (self._miss(row, found[:, row] - expected[:, row]) for row in self.watched)
        self._adapt(span, max(misses))
        if any(abs(end - jump) <= close for jump in self.epochs.jumps):
            self._restart()
        if self.amplification:
            self.amplification.follow(end, found[0], self.laplacian.volumes)

    def _steadied(self, slopes: Floats) -> Floats:
        return slopes

    def _mean_square(self, values: Floats) -> float:
        """Of (copy, open cell) values, less whatever is noise."""
        return float(self.laplacian.mean(values[0] ** 2))

    def _miss(self, row: int, misses: Floats) -> float:
        """The miss of the mean over the field's size, plus the rest over its deviation."""
        mean, means = self.laplacian.mean(self.fields[0, row]), self.laplacian.mean(misses)[:, None]
        deviation = math.sqrt(self.laplacian.mean((self.fields[0, row] - mean) ** 2))
        self.deviations[row] = max(self.deviations[row], deviation)
        size = max(math.hypot(mean, deviation), _FADED * self.deviations[row]) or 1.0
        deviation = max(deviation, _FADED * self.deviations[row], _FLAT * size)
        uneven = math.sqrt(self._mean_square(misses - means))
        overall = max(abs(means[0, 0]) - _BEYOND_CHANCE * abs(means[-1, 0] - means[0, 0]), 0)
        return float(overall / size + uneven / deviation)

    def _adapt(self, span: float, miss: float) -> None:
        early = min(_EARLY * self.duration, self.environment.scenario.time.elapsed[1])
        allowed = _ALLOWED_MISS * max(1, early / (self.clock[_NOW] - self.clock[_RESTARTED]))
        is_lost = span * self.fineness < _MOST_RATIO * self.shortest and miss > _LOST * allowed
        self.clock[_TIME_LOST] += span * is_lost
        ratio = max(_SAFETY * math.sqrt(allowed / (miss + 1e-300)) / self.fineness, _LEAST_RATIO)
        wanted = np.clip(span * ratio, self.shortest / self.fineness, self.longest / self.fineness)
        self.clock[_WANTED] = min(wanted, _MOST_RATIO * span)

    def saved_cues(self) -> Floats:
        """(cue, grid…) on the scenario's own grid: means over what is open, and 0 where none is."""
        environment, fraction = self.environment, self.environment.open_fraction
        shape = (environment.undivided or environment).grid.shape
        cues = self.laplacian.on_grid(self.fields[0, self.first_cue :])
        amounts = np.reshape([coarsen(cue * fraction, shape) for cue in cues], (len(cues), *shape))
        return np.asarray(amounts / np.maximum(coarsen(fraction, shape), 1e-300))

    def gain_at(self, time: float) -> float:
        return self.amplification.gain_at(time) if self.amplification else 1.0

    def variables(self, time: float, cues: Floats) -> Variables:
        found, axes = {}, self.environment.scenario.axes
        if self.cues:
            found["cue"] = Variable(("cue_name", *axes), cues, "evolving cue; 0 inside walls")
        if self.amplification:
            meaning = "factor by which interactions may raise the variance of a count"
            found["noise_gain"] = Variable((), np.array(self.gain_at(time)), meaning)
        return found

    def warnings(self) -> list[str]:
        found = [PATTERN_WARNING] * (self.gain_at(self.duration) >= PATTERN_GAIN)
        if self.clock[_TIME_LOST] > _LOST_SHARE * self.duration or not self.epochs.is_followed:
            found.append(
                "the density or a cue changes faster than the run can follow, so the result may "
                "be far off. Raise refine.time, and see whether it changes."
            )
        if self.clock[_IMBALANCE] > _UNBALANCED:
            found.append(
                "cues react with each other faster than the run can follow, so they may be far "
                "off. Raise refine.time, or write such cues as one, in their balance."
            )
        return found

    def arrays(self) -> State:
        """Its whole state: the arrays themselves, not copies."""
        own = {"fields": self.fields, "slopes": self.slopes, "deviations": self.deviations}
        own |= {"amounts": self.amounts, "clock": self.clock}
        if self.amplification:
            own |= {
                "excess": self.amplification.excess.view(float),
                "gains": self.amplification.gains,
            }
        return {f"coupling {name}": values for name, values in own.items()}
