"""Each scheme as rates on the faces of the grid."""

from dataclasses import dataclass

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.fields.grid import Grid
from phenomig_cli.jit.threads import Team
from phenomig_cli.scenario.numerics import AnyScheme, MusclScheme
from phenomig_cli.solvers.macro.coefficients import Coefficients, as_lines, on_faces
from phenomig_cli.solvers.macro.fitting import fitted_rates
from phenomig_cli.solvers.macro.limiters import KOREN, LIMITERS
from phenomig_cli.solvers.macro.stencil import FITTED, UPWIND


@dataclass
class Faces:
    """The (line, face) arrays of `Stencil`, for the faces across one axis."""

    forward: Floats
    backward: Floats
    lean: Floats
    cross: list[Floats]


def upwind_faces(drift: Floats, diffusion: Floats | float, width: float) -> Faces:
    speed, spread = drift / width, diffusion / width**2
    return Faces(
        forward=np.maximum(speed, 0) + spread,
        backward=np.maximum(-speed, 0) + spread,
        lean=speed,
        cross=[],
    )


def stencil_method(scheme: AnyScheme, diffuses: bool) -> int:
    if isinstance(scheme, MusclScheme):
        return LIMITERS[scheme.limiter]
    if scheme.type == "upwind":
        return UPWIND
    return FITTED if diffuses else KOREN  # with no diffusion there is no layer to fit


def discretise(
    grid: Grid, coefficients: Coefficients, scheme: AnyScheme, team: Team
) -> tuple[list[Faces], int]:
    """The faces across each axis, and the stencil's method."""
    method = stencil_method(scheme, bool(coefficients.diffusion.any()))
    sheared = (coefficients.diffusion * (1 - np.eye(grid.ndim))).any()

    def across(axis: int) -> Faces:
        along, width, periodic = coefficients.axes[axis], grid.spacing[axis], grid.periodic[axis]
        row = as_lines(coefficients.diffusion[..., axis, :], grid, axis)
        if method == FITTED:
            forward, backward, lean = fitted_rates(along, width, periodic)
            faces = Faces(forward=forward, backward=backward, lean=lean, cross=[])
        else:
            faces = upwind_faces(
                along.face_drift, np.maximum(on_faces(row[..., axis], periodic), 0), width
            )
        faces.cross = [
            on_faces(row[..., other], periodic) / (4 * width * grid.spacing[other])
            for other in range(grid.ndim)
            if other != axis and sheared
        ]
        return faces

    return team.map(across, range(grid.ndim)), method
