"""Steps of ∂c/∂t = D Δc + F for the evolving cues, of any length however large D is.

The method is the backward difference formula of second order, with variable steps (Hairer and
Wanner, Solving Ordinary Differential Equations II, 1996). A step τ that is ω times the last is

    c⁺ = c + (1 − γ) τ ċ + γ τ (D Δc⁺ + F(c⁺)),        γ = (1 + ω) / (1 + 2ω),

where ċ is the last step's slope. About a guess c*, F(c⁺) is taken as F(c*) − J (c⁺ − c*), with
J = −∂F/∂c where that is positive. If F(0) ≥ 0, the equation keeps c ≥ 0. J is then raised to
−F(c*)/c*, which makes the step do so too (Patankar, Numerical Heat Transfer and Fluid Flow, 1980).

Cues that read each other are solved in turn, again and again, until each has seen the others' new
values.
"""

from collections.abc import Sequence

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.common.errors import RunError
from phenomig_cli.fields.formulas import evaluate
from phenomig_cli.model.environment import Environment
from phenomig_cli.model.live import here, live_names
from phenomig_cli.model.rules import Rule
from phenomig_cli.model.states import first_fault
from phenomig_cli.solvers.coupling.laplacian import Laplacian
from phenomig_cli.solvers.coupling.readings import LocalReader

_NUDGE = 1e-7  # of the largest value, to take ∂F/∂c
_CLOSE_GUESS = 0.02  # of the largest value: from a guess that was further off, it solves again
_MOST_GUESSES = 8
# Diffusion times of the domain in one step. They leave a cue even; far more lose it in rounding.
_WELL_MIXED = 1e7
_BALANCED = 1e-3  # of a cue's amount, over the whole run: a smaller imbalance ends the rounds
_MOST_ROUNDS = 50  # enough for an exchange that is ten times faster than the step
_OVERSHOT = 1e-4  # of a cue's amount: if the last slope takes it further below 0, it is dropped


class Cue:
    def __init__(
        self, environment: Environment, change: Rule, laplacian: Laplacian, reader: LocalReader
    ) -> None:
        self.environment, self.change, self.laplacian, self.reader = (
            environment,
            change,
            laplacian,
            reader,
        )
        self.row = live_names(environment.scenario).index(change.law)
        self.diffusion = environment.scenario.evolving_cues[change.law].diffusion

    def overshoots(self, now: Floats, slope: Floats, span: float, amount: float) -> bool:
        """Whether the last slope would take it below 0 within half of this span."""
        below = self.laplacian.mean(np.maximum(-now - span / 2 * slope, 0))
        return bool(now.min() >= 0 and below > _OVERSHOT * amount)

    def step(
        self, now: Floats, slope: Floats, fields: Floats, span: float, ratio: float, time: float
    ) -> None:
        """`fields` are (row, open cell) at the step's end. The cue's own row comes as a guess."""
        weight = (1 + ratio) / (1 + 2 * ratio) * span  # γτ
        start = now + (span - weight) * slope
        keeps_sign = now.min() >= 0 and self.rate(fields, 0 * now, time, False).min() >= 0
        if keeps_sign:
            start = self._with_total(np.maximum(start, 0), np.ones(1), start)
            np.maximum(fields[self.row], 0, out=fields[self.row])
        for _ in range(_MOST_GUESSES):
            guess = fields[self.row].copy()
            fields[self.row] = found = self._solved(start, fields, weight, time, keeps_sign)
            is_close = np.abs(found - guess).max() <= _CLOSE_GUESS * np.abs(found).max()
            if is_close or here(self.row) not in self.change.reads:
                return

    def _solved(
        self, start: Floats, fields: Floats, weight: float, time: float, keeps_sign: bool
    ) -> Floats:
        guess = fields[self.row]
        rate, nudge = self.rate(fields, guess, time), _NUDGE * (np.abs(guess).max() or 1)
        decay = np.fmax((rate - self.rate(fields, guess + nudge, time, False)) / nudge, 0)  # J
        if keeps_sign:
            decay = np.maximum(decay, -rate / np.maximum(guess, nudge))
        diagonal = np.broadcast_to(1 + weight * decay, guess.shape)
        source = start + weight * (rate + decay * guess)
        mixed = _WELL_MIXED * self.laplacian.grid.extent.max() ** 2 * diagonal.max()
        if spread := min(weight * self.diffusion, mixed):
            found = self.laplacian.solve(diagonal / spread, source / spread, guess)
        else:
            found = source / diagonal
        return self._with_total(np.maximum(found, 0) if keeps_sign else found, diagonal, source)

    def _with_total(self, values: Floats, diagonal: Floats, source: Floats) -> Floats:
        """Scaled until diagonal × values has the source's total, as diffusion only moves a cue."""
        volumes, sizes = self.laplacian.volumes, np.abs(values)
        lacking, whole = (
            (volumes * (source - diagonal * values)).sum(),
            (volumes * diagonal * sizes).sum(),
        )
        return np.asarray(values + sizes * max(lacking / (whole or 1), -1))

    def rate(self, fields: Floats, own: Floats, time: float, is_required: bool = True) -> Floats:
        state = self.reader.states(self.change, fields, time) | {here(self.row): own[None]}
        values = evaluate(self.change.formula, state)
        if is_required and (wrong := ~np.isfinite(values)).any():
            words = first_fault(self.environment, self.change, values, wrong, state)
            raise RunError(f"cues.{self.change.law}.change: {words}")
        return np.asarray(values.mean(axis=0))


def step_all(
    cues: Sequence[Cue],
    now: Floats,
    slopes: Floats,
    fields: Floats,
    amounts: Floats,
    span: float,
    ratio: float,
    time: float,
) -> float:
    """As `Cue.step`, with arrays by row. `amounts` are the largest mean sizes so far.

    Returns the imbalance: the largest share of an amount that was made or lost in error.
    """
    rows = {here(cue.row) for cue in cues}
    react = any(cue.change.reads & rows - {here(cue.row)} for cue in cues)
    # Holding one cue at 0, while its partner goes on along its slope, would upset their balance.
    if react and any(c.overshoots(now[c.row], slopes[c.row], span, amounts[c.row]) for c in cues):
        ratio = 0
    for _ in range(_MOST_ROUNDS):
        seen, imbalance = [], 0.0
        for cue in cues:
            cue.step(now[cue.row], slopes[cue.row], fields, span, ratio, time)
            if react:
                seen.append((cue, cue.rate(fields, fields[cue.row], time)))
        for cue, rate in seen[:-1]:
            own, mean = fields[cue.row], cue.laplacian.mean
            missed = span * mean(np.abs(cue.rate(fields, own, time) - rate))
            imbalance = max(
                imbalance, float(missed / (max(amounts[cue.row], mean(np.abs(own))) or 1))
            )
        if imbalance <= _BALANCED * span / cues[0].environment.scenario.time.duration:
            break
    return imbalance
