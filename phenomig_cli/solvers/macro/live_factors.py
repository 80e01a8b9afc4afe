"""Rules on speed and turning that read live fields, as changes to the rates on the faces.

The closure is worked out once, without these rules. Factors s on the speed and q on turning then
make the flux s U ρ − ∇(s² A ρ) / q. With no mean velocity U, that multiplies each rate by s²/q in
the cell that it empties. Otherwise a face's rates are written in the form of Scharfetter and
Gummel, c B(−P) forward and c B(P) backward, with B(P) = P / (eᴾ − 1). The flux is that form with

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
_NO_PECLET = 1e-7  # a smaller one is rounding


class _Axis(NamedTuple):
    """The faces across one axis without the rules, in the stencil's layout."""

    conductance: Floats  # c
    peclet: Floats  # P
    steering: Floats | None  # U / c h, unless that is 0 everywhere
    rates: Floats  # forward and backward
    open_shares: Floats  # of each, that walls leave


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
        self.lean, self.cross = stepper.stencil.lean.copy(), stepper.stencil.cross.copy()
        self.terms = stepper.stencil.terms.weights.copy()
        self.speed = np.ones(())  # s, in each grid cell
        self.axes = [self._axis(axis, each, coefficients) for axis, each in enumerate(faces)]

    def _axis(self, axis: int, faces: Faces, coefficients: Coefficients) -> _Axis:
        stepper, width = self.stepper, self.environment.grid.spacing[axis]
        rates = np.array(
            [stepper.on_faces(r, axis) + _TINY for r in (faces.forward, faces.backward)]
        )
        peclet = np.clip(np.log(rates[0] / rates[1]), -_LARGEST_PECLET, _LARGEST_PECLET)
        conductance = rates.max(axis=0) / _bernoulli(-np.abs(peclet))
        steering = stepper.on_faces(coefficients.axes[axis].face_mean, axis) / (conductance * width)
        steers = np.abs(steering).max() > _NO_PECLET
        shares = np.array([stepper.stencil.forward[axis], stepper.stencil.backward[axis]]) / rates
        return _Axis(conductance, peclet, steering if steers else None, rates, shares)

    def apply(self, fields: Floats, time: float) -> None:
        """Set the stepper's rates, for live fields (row, grid…)."""
        stencil, flat = self.stepper.stencil, fields.reshape(len(fields), -1)
        (square, rise), patience = self._speed(flat, time), self._patience(flat, time)
        density = None if rise is None else self.stepper.in_cells(fields[ALL_CELLS]) + _TINY
        scales = np.empty(stencil.forward.shape)
        for axis, (base, stride) in enumerate(zip(self.axes, stencil.strides, strict=True)):
            squares, slowness = (
                _on_both_sides(square, stride),
                _on_both_sides(patience, stride).mean(axis=0),
            )
            if base.steering is None:
                rates = base.rates * (squares * slowness)
            else:
                rates = self._steered(axis, base.steering, squares, slowness)
            if rise is not None and density is not None:
                densities = _on_both_sides(density, stride)
                extra = base.conductance * slowness * _on_both_sides(rise, stride).sum(axis=0)
                rates += densities[::-1] * (extra / densities.sum(axis=0))
            stencil.forward[axis], stencil.backward[axis] = rates * base.open_shares
            scales[axis] = squares.mean(axis=0) * slowness
        if self.cross.size:
            np.multiply(self.cross, scales[:, None], out=stencil.cross)
        np.multiply(self.terms, scales.ravel()[stencil.terms.face, None], out=stencil.terms.weights)
        self.stepper.heed_rates()

    def _steered(self, axis: int, steering: Floats, squares: Floats, slowness: Floats) -> Floats:
        """The rates forward and backward, where U is not 0. It also sets the lean."""
        base, lean = self.axes[axis], self.lean[axis]
        fall = np.log(squares[0] / squares[1])
        mean = squares[0] / _bernoulli(-fall)
        peclet = base.peclet + steering * (1 / (slowness * np.sqrt(mean)) - 1)
        changed = lean + _lean(peclet) - _lean(base.peclet)
        self.stepper.stencil.lean[axis] = np.clip(changed, -1, 1) * (lean != 0)
        peclet = peclet + fall
        against = _bernoulli(np.abs(peclet))
        both = against + np.maximum(peclet, 0), against + np.maximum(-peclet, 0)
        return np.asarray(both * (base.conductance * mean * slowness))

    def _in_cells(self, samples: Floats) -> Floats:
        grid = self.environment.grid
        return self.stepper.in_cells(
            np.broadcast_to(samples.mean(axis=0), grid.size).reshape(grid.shape)
        )

    def _speed(self, fields: Floats, time: float) -> tuple[Floats, Floats | None]:
        """s², and E if that is positive anywhere. Raises RunError if diffusion runs backwards."""
        environment = self.environment
        if "speed" not in environment.live_laws:
            return np.ones(1), None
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


def _on_both_sides(values: Floats, stride: int) -> Floats:
    """(side, face): the values in the cell before each face, and in the one beyond it."""
    both = np.array([values, values])
    both[1, :-stride] = values[stride:]
    return both


def _nonzero(peclet: Floats) -> Floats:
    return np.where(np.abs(peclet) < _NO_PECLET, _NO_PECLET, peclet)


def _bernoulli(peclet: Floats) -> Floats:
    safe = np.minimum(_nonzero(peclet), _LARGEST_PECLET)
    return np.asarray(safe / np.expm1(safe))


def _lean(peclet: Floats) -> Floats:
    """What `fitted_rates` gives for a constant drift."""
    return np.asarray(1 / np.tanh(_nonzero(peclet) / 2) - 2 / _nonzero(peclet))
