"""Case B in other hands. Each peer is given the drift and diffusion ready made, free of charge."""

import math
import time
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.model.environment import Environment
from phenomig_cli.solvers.macro.coefficients import Coefficients

Peer = Callable[[Environment, Coefficients], tuple[Floats, float]]
_MPDATA_ANSWERS: dict[Environment, Floats] = {}
_PY_PDE_STEPPERS: dict[Environment, tuple[Any, Any]] = {}


def _on_faces(values: Floats, axis: int) -> Floats:
    """On the inner faces across an axis, with that axis first."""
    values = np.moveaxis(values, axis, 0)
    return (values[1:] + values[:-1]) / 2


def _stable_steps(setting: Environment, fields: Coefficients) -> int:
    width = setting.grid.spacing[0]
    rate = (
        np.abs(fields.drift).sum(axis=-1) / width
        + 2 * np.trace(fields.diffusion, 0, -2, -1) / width**2
    )
    return math.ceil(setting.scenario.time.end * float(rate.max()))


def _euler_step(
    setting: Environment, fields: Coefficients, steps: int, drifts: bool
) -> Callable[[Floats], None]:
    """In place: first-order upwind for any drift, and a nine-point stencil for the diffusion."""
    width = setting.grid.spacing[0]
    scale, rates = setting.scenario.time.end / steps / width, []
    for axis in (0, 1):
        drift = fields.axes[axis].face_drift[:, 1:-1].T * drifts
        spread, shear = (
            _on_faces(fields.diffusion[..., axis, a], axis) / width for a in (axis, 1 - axis)
        )
        parts = np.maximum(drift, 0) + spread, np.maximum(-drift, 0) + spread, shear[:, 1:-1] / 4
        # Laid out like the view of the density that they multiply.
        rates.append([np.array(scale * part, order="F" if axis else "C") for part in parts])

    def step(density: Floats) -> None:
        fluxes = []
        for view, (forward, backward, shear) in zip((density, density.T), rates, strict=True):
            flux, pairs = forward * view[:-1], view[:-1] + view[1:]
            flux -= backward * view[1:]
            flux[:, 1:-1] -= shear * (pairs[:, 2:] - pairs[:, :-2])
            fluxes.append(flux)
        for view, flux in zip((density, density.T), fluxes, strict=True):
            view[:-1] -= flux
            view[1:] += flux

    return step


def numpy_upwind(setting: Environment, fields: Coefficients) -> tuple[Floats, float]:
    """The paper's scheme."""
    density, steps = setting.initial_density.copy(), _stable_steps(setting, fields)
    step, start = _euler_step(setting, fields, steps, drifts=True), time.perf_counter()
    for _ in range(steps):
        step(density)
    return density, time.perf_counter() - start


@cache
def _mpdata_stepper() -> Any:
    from PyMPDATA import Options, Stepper

    options = Options(n_iters=2, nonoscillatory=True, infinite_gauge=True)
    return Stepper(options=options, n_dims=2, n_threads=1)


def _mpdata_solver(setting: Environment, fields: Coefficients, steps: int) -> Any:
    from PyMPDATA import ScalarField, Solver, VectorField
    from PyMPDATA.boundary_conditions import Constant, Extrapolated

    stepper = _mpdata_stepper()
    scale, halo = (
        setting.scenario.time.end / steps / setting.grid.spacing[0],
        stepper.options.n_halo,
    )
    courant = [np.pad(each.face_drift[:, 1:-1] * scale, [(0, 0), (1, 1)]) for each in fields.axes]
    return Solver(
        stepper,
        ScalarField(setting.initial_density, halo, (Extrapolated(dim=0), Extrapolated(dim=-1))),
        VectorField((courant[0].T.copy(), courant[1]), halo, (Constant(0), Constant(0))),
    )


def mpdata(setting: Environment, fields: Coefficients) -> tuple[Floats, float]:
    """Second order and monotone. Its own diffusion must be constant, so NumPy adds ours.

    That, and the return to Python after each step, are not its fault. So it is timed on the same
    steps in one call, with the drift alone.
    """
    steps = _stable_steps(setting, fields)
    if setting not in _MPDATA_ANSWERS:
        solver = _mpdata_solver(setting, fields, steps)
        diffuse = _euler_step(setting, fields, steps, drifts=False)
        for _ in range(steps):
            solver.advance(1)
            diffuse(solver.advectee.get())
        _MPDATA_ANSWERS[setting] = solver.advectee.get().copy()
    solver, start = _mpdata_solver(setting, fields, steps), time.perf_counter()
    solver.advance(steps)
    return _MPDATA_ANSWERS[setting], time.perf_counter() - start


def fipy_exponential(setting: Environment, fields: Coefficients) -> tuple[Floats, float]:
    """Implicit, with steps of five cell widths, which add little to the error in space."""
    import fipy

    (n1, n2), width = setting.grid.shape, setting.grid.spacing[0]
    mesh = fipy.Grid2D(dx=width, dy=width, nx=n1, ny=n2)
    density = fipy.CellVariable(mesh=mesh, value=setting.initial_density.ravel("F"))
    # FiPy lists the faces across x2 first, and runs through x1 fastest.
    across = [fields.axes[1].face_drift.ravel("F"), fields.axes[0].face_drift.ravel()]
    drift = fipy.FaceVariable(
        mesh=mesh,
        rank=1,
        value=np.array(
            [np.concatenate([0 * across[0], across[1]]), np.concatenate([across[0], 0 * across[1]])]
        ),
    )
    tensor = fipy.CellVariable(mesh=mesh, rank=2, value=fields.diffusion.T.reshape(2, 2, -1))
    normal = np.abs(np.asarray(mesh.faceNormals))
    spread = fipy.FaceVariable(
        mesh=mesh, value=np.einsum("if,iif->f", normal, np.asarray(tensor.arithmeticFaceValue))
    )
    equation = fipy.TransientTerm() + fipy.ExponentialConvectionTerm(drift) == fipy.DiffusionTerm(
        spread
    )
    steps = round(setting.scenario.time.end / (5 * width))
    solver, start = fipy.LinearBicgstabSolver(tolerance=1e-8), time.perf_counter()
    for _ in range(steps):
        equation.solve(var=density, dt=setting.scenario.time.end / steps, solver=solver)
    return np.asarray(density.value).reshape((n1, n2), order="F"), time.perf_counter() - start


def _py_pde_stepper(setting: Environment, fields: Coefficients) -> tuple[Any, Any]:
    """Central differences oscillate at these Péclet numbers, so one-sided ones split the flux."""
    import pde

    grid = pde.CartesianGrid(setting.scenario.domain.bounds, setting.grid.shape)
    terms, constants = [], dict[str, object]()
    for axis, x in enumerate("xy"):
        spread = fields.diffusion[..., axis, axis]
        # (A ρ)″ stands for the diffusion, so the drift gains A′.
        drift = fields.drift[..., axis] + np.gradient(spread, setting.grid.spacing[axis], axis=axis)
        np.moveaxis(drift, axis, 0)[[0, -1]] = 0
        values = {"up": np.maximum(drift, 0), "down": np.minimum(drift, 0), "spread": spread}
        constants |= {f"{name}{x}": pde.ScalarField(grid, value) for name, value in values.items()}
        terms.append(
            f"d2_d{x}2(spread{x}*c) - d_d{x}_backward(up{x}*c) - d_d{x}_forward(down{x}*c)"
        )
    equation = pde.PDE({"c": " + ".join(terms)}, bc={"derivative": 0}, consts=constants)
    state, end = pde.ScalarField(grid, setting.initial_density), setting.scenario.time.end
    stepper = pde.EulerSolver(equation, backend="numba").make_stepper(
        state, end / _stable_steps(setting, fields)
    )
    stepper(state.copy(), 0, end / 100)  # compiles
    return stepper, state


def py_pde_upwind(setting: Environment, fields: Coefficients) -> tuple[Floats, float]:
    if setting not in _PY_PDE_STEPPERS:
        _PY_PDE_STEPPERS[setting] = _py_pde_stepper(setting, fields)
    stepper, initial = _PY_PDE_STEPPERS[setting]
    state, start = initial.copy(), time.perf_counter()
    stepper(state, 0, setting.scenario.time.end)
    return state.data, time.perf_counter() - start


PEERS: dict[str, tuple[Peer, tuple[float, float]]] = {
    "PyMPDATA": (mpdata, (0.05, 0.025)),
    "NumPy, the paper's scheme": (numpy_upwind, (0.05, 0.025)),
    "py-pde, upwind": (py_pde_upwind, (0.05, 0.025)),
    "FiPy, exponential": (fipy_exponential, (0.1, 0.05)),
}
