"""Rules on speed and turning that read live fields, as changes to the rates on the faces.

The closure is worked out once, without these rules. A face's rates are then written in the form of
Scharfetter and Gummel, c B(−P) forward and c B(P) backward, with B(P) = P / (eᴾ − 1). Factors s on
the speed and q on turning make the flux s U ρ − ∇(s² A ρ) / q, which is that form with

    c′ = c m / q,        P′ = P + ln(s²_left / s²_right) + (U / c h) (q / √m − 1),

where m is the logarithmic mean of s², and h the spacing.

Where s rises with ρ, holding it still would be unstable. So E = ρ ∂s²/∂ρ joins the diffusion there,
and a drift is added that cancels it at the density that was held.
"""

from typing import NamedTuple

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.common.errors import RunError
from phenomig_cli.model.environment import Environment
from phenomig_cli.model.live import ALL_CELLS
from phenomig_cli.model.states import required_factor
from phenomig_cli.solvers.coupling.readings import LocalReader
from phenomig_cli.solvers.macro.coefficients import Coefficients
from phenomig_cli.solvers.macro.faces import Faces
from phenomig_cli.solvers.macro.ruled import crowding_slope, never_turning, why_backwards
from phenomig_cli.solvers.macro.stepper import Stepper

_TINY = 1e-200  # a rate, or a density, that stands for 0 where it must be divided by
_AT_REST = 1e-12  # s² counts as at least this, so that its logarithm is finite
_LARGEST_PECLET = 500.0  # beyond it, B is a straight line or 0
_NO_PECLET = 1e-9  # below it, B is 1


class _Axis(NamedTuple):
    """The faces across one axis without the rules, in the stencil's layout."""

    conductance: Floats  # c
    peclet: Floats  # P
    steering: Floats  # U / c h
    forward_share: Floats  # of the rate, that walls leave
    backward_share: Floats


class LiveFactors:
    def __init__(
        self,
        environment: Environment,
        reader: LocalReader,
        stepper: Stepper,
        faces: list[Faces],
        coefficients: Coefficients,
    ) -> None:
        """`faces` are those before any walls."""
        self.environment, self.reader, self.stepper = environment, reader, stepper
        stencil = stepper.stencil
        self.lean, self.cross, self.terms = (
            stencil.lean.copy(),
            stencil.cross.copy(),
            stencil.terms.weights.copy(),
        )
        self.speed = np.ones(())  # s, in each grid cell
        self.axes = [self._axis(axis, each, coefficients) for axis, each in enumerate(faces)]

    def _axis(self, axis: int, faces: Faces, coefficients: Coefficients) -> _Axis:
        stencil, width = self.stepper.stencil, self.environment.grid.spacing[axis]
        forward, backward = (
            self.stepper.on_faces(r, axis) + _TINY for r in (faces.forward, faces.backward)
        )
        peclet = np.clip(np.log(forward / backward), -_LARGEST_PECLET, _LARGEST_PECLET)
        conductance = np.maximum(forward, backward) / _bernoulli(-np.abs(peclet))
        steering = self.stepper.on_faces(coefficients.axes[axis].face_mean, axis) / (
            conductance * width
        )
        steering[np.abs(steering) < _NO_PECLET] = 0
        shares = stencil.forward[axis] / forward, stencil.backward[axis] / backward
        return _Axis(conductance, peclet, steering, *shares)

    def apply(self, fields: Floats, time: float) -> None:
        """Set the stepper's rates, for live fields (row, grid…)."""
        stencil, flat = self.stepper.stencil, fields.reshape(len(fields), -1)
        square, rise = (
            self._speed(flat, time) if "speed" in self.environment.live_laws else (None, None)
        )
        patience = self._patience(flat, time)  # 1/q
        scales = np.zeros(stencil.forward.shape)
        for axis, (base, stride) in enumerate(zip(self.axes, stencil.strides, strict=True)):
            slowness = _across(patience, stride) / 2 + patience / 2
            mean, peclet = np.ones(1), base.peclet
            if square is not None:
                fall = np.log(square / _across(square, stride))
                mean, peclet = square / _bernoulli(-fall), peclet + fall
            if base.steering.any():
                steered = base.peclet + base.steering * (1 / (slowness * np.sqrt(mean)) - 1)
                stencil.lean[axis] = np.clip(
                    self.lean[axis]
                    + (self.lean[axis] != 0) * (_lean(steered) - _lean(base.peclet)),
                    -1,
                    1,
                )
                peclet = peclet + (steered - base.peclet)
            scales[axis] = mean * slowness
            conductance, against = base.conductance * scales[axis], _bernoulli(peclet)
            forward, backward = conductance * (against + peclet), conductance * against
            if rise is not None:
                density = self.stepper.in_cells(fields[ALL_CELLS]) + _TINY
                extra = base.conductance * slowness * (rise + _across(rise, stride))
                left_share = density / (density + _across(density, stride))
                forward, backward = (
                    forward + extra * (1 - left_share),
                    backward + extra * left_share,
                )
            np.multiply(np.maximum(forward, 0), base.forward_share, out=stencil.forward[axis])
            np.multiply(backward, base.backward_share, out=stencil.backward[axis])
        np.multiply(self.cross, scales[:, None], out=stencil.cross)
        np.multiply(self.terms, scales.ravel()[stencil.terms.face, None], out=stencil.terms.weights)
        self.stepper.heed_rates()

    def _in_cells(self, samples: Floats) -> Floats:
        grid = self.environment.grid
        return self.stepper.in_cells(
            np.broadcast_to(samples.mean(axis=0), grid.size).reshape(grid.shape)
        )

    def _speed(self, fields: Floats, time: float) -> tuple[Floats, Floats | None]:
        """s², and E if that is positive anywhere. Raises RunError if diffusion runs backwards."""
        environment = self.environment
        state = self.reader.states(environment.rules["speed"], fields, time)
        square = required_factor(environment, "speed", state) ** 2
        rise = crowding_slope(environment, state, square)
        self.speed = np.sqrt(square.mean(axis=0)).reshape(environment.grid.shape)
        if words := why_backwards(environment, state, square, rise):
            raise RunError(f"rules.speed: {words}")
        rises = self._in_cells(np.maximum(rise, 0)) if rise.max() > 0 else None
        return np.maximum(self._in_cells(square), _AT_REST), rises

    def _patience(self, fields: Floats, time: float) -> Floats:
        if "turning" not in self.environment.live_laws:
            return np.ones(1)
        state = self.reader.states(self.environment.rules["turning"], fields, time)
        turning = required_factor(self.environment, "turning", state)
        if not turning.min() > 0:
            raise RunError(f"rules.turning: {never_turning(self.environment, 'macro')}")
        return self._in_cells(1 / turning)


def _across(values: Floats, stride: int) -> Floats:
    """For each face, the value in the cell beyond it."""
    return np.roll(values, -stride)


def _bernoulli(peclet: Floats) -> Floats:
    safe = np.where(np.abs(peclet) < _NO_PECLET, _NO_PECLET, np.minimum(peclet, _LARGEST_PECLET))
    return np.asarray(safe / np.expm1(safe))


def _lean(peclet: Floats) -> Floats:
    """Within 0.05 of what `fitted_rates` gives for a constant drift."""
    return np.asarray(peclet / np.hypot(peclet, 4.5))
