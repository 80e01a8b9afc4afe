"""Steps of ∂c/∂t = D Δc + F for the evolving cues, of any length however large D is.

The method is the backward difference formula of second order, with variable steps (Hairer and
Wanner, Solving Ordinary Differential Equations II, 1996). A step τ that is ω times the last is

    c⁺ = c + (1 − γ) τ ċ + γ τ (D Δc⁺ + F(c⁺)),        γ = (1 + ω) / (1 + 2ω),

where ċ is the last step's slope. About a guess c*, F(c⁺) is taken as F(c*) − J (c⁺ − c*), with
J = −∂F/∂c where that is positive. If F(0) ≥ 0, the equation keeps c ≥ 0. J is then raised to
−F(c*)/c*, which makes the step do so too (Patankar, Numerical Heat Transfer and Fluid Flow, 1980).
"""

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

    def step(
        self, now: Floats, slope: Floats, fields: Floats, span: float, ratio: float, time: float
    ) -> None:
        """`fields` are (row, open cell) at the step's end. The cue's own row comes as a guess."""
        weight = (1 + ratio) / (1 + 2 * ratio) * span  # γτ
        start = now + (span - weight) * slope
        keeps_sign = now.min() >= 0 and self._rate(fields, 0 * now, time, False).min() >= 0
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
        rate, nudge = self._rate(fields, guess, time), _NUDGE * (np.abs(guess).max() or 1)
        decay = np.fmax((rate - self._rate(fields, guess + nudge, time, False)) / nudge, 0)  # J
        if keeps_sign:
            decay = np.maximum(decay, -rate / np.maximum(guess, nudge))
        diagonal = np.broadcast_to(1 + weight * decay, guess.shape)
        source = start + weight * (rate + decay * guess)
        if spread := weight * self.diffusion:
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

    def _rate(self, fields: Floats, own: Floats, time: float, is_required: bool = True) -> Floats:
        state = self.reader.states(self.change, fields, time) | {here(self.row): own[None]}
        values = evaluate(self.change.formula, state)
        if is_required and (wrong := ~np.isfinite(values)).any():
            words = first_fault(self.environment, self.change, values, wrong, state)
            raise RunError(f"cues.{self.change.law}.change: {words}")
        return np.asarray(values.mean(axis=0))
