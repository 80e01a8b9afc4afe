"""The schemes, on equations with known coefficients."""

import math

import numpy as np
import pytest
from scipy import stats
from support import l1, small

from phenomig_cli.fields.grid import Grid, coarsen
from phenomig_cli.jit.threads import Team
from phenomig_cli.solvers.macro.coefficients import (
    AxisCoefficients,
    Coefficients,
    as_lines,
    on_faces,
)
from phenomig_cli.solvers.macro.faces import discretise
from phenomig_cli.solvers.macro.limiters import LIMITERS
from phenomig_cli.solvers.macro.stepper import EULER, SSP, Stepper


def stepper_for(grid, drift, diffusion, scheme="fitted", stages=SSP, threads=1):
    drift = np.broadcast_to(drift, (*grid.shape, grid.ndim))
    diffusion = np.broadcast_to(diffusion, (*drift.shape, grid.ndim))
    axes = []
    for axis in range(grid.ndim):
        a, spread = (
            as_lines(drift[..., axis], grid, axis),
            as_lines(diffusion[..., axis, axis], grid, axis),
        )
        none = np.zeros((0, 1))
        on_face, rough = on_faces(a, grid.periodic[axis]), np.zeros(a.shape, bool)
        axes.append(AxisCoefficients(a, spread, on_face, on_face, rough, none, none))
    faces = discretise(
        grid,
        Coefficients(drift, diffusion, axes, speed=np.zeros(grid.shape)),
        small(macro={"scheme": scheme}).macro.scheme,
        Team(),
    )
    return Stepper(grid, *faces, stages, Team(threads))


def march(stepper, density, end):
    stepper.density[...] = density
    steps = math.ceil(end / stepper.max_step)
    stepper.march(end / steps, steps)
    return stepper.density.copy()


def gaussian_error(cells, diffusion, scheme="fitted"):
    """A Gaussian drifts, and its covariance grows by 2 A t."""
    grid, drift, start = (
        Grid((-4, -4), (5, 4), (cells, cells), (False, False)),
        np.array([1, -0.4]),
        0.25 * np.eye(2),
    )
    fine = grid.with_shape((4 * cells, 4 * cells))

    def exact(time):
        law = stats.multivariate_normal(drift * time, start + 2 * time * diffusion)
        return coarsen(law.pdf(fine.points()).reshape(fine.shape), grid.shape)

    return l1(march(stepper_for(grid, drift, diffusion, scheme), exact(0), 1), exact(1))


@pytest.mark.parametrize("strength", [1, 0.01], ids=["diffusive", "high Péclet"])
def test_drifting_anisotropic_gaussian_at_second_order(strength):
    errors = [
        gaussian_error(cells, strength * np.array([[0.12, 0.06], [0.06, 0.05]]))
        for cells in (60, 120, 240)
    ]
    print(strength, errors, np.log2(np.divide(errors[:-1], errors[1:])))
    assert errors[-1] < 1e-3
    assert np.log2(np.divide(errors[:-1], errors[1:])).min() > 1.8


@pytest.mark.parametrize("limiter", LIMITERS)
def test_every_limiter_beats_upwind(limiter):
    diffusion = 0.002 * np.eye(2)
    assert (
        gaussian_error(90, diffusion, {"type": "muscl", "limiter": limiter})
        < gaussian_error(90, diffusion, "upwind") / 3
    )


@pytest.mark.parametrize("peclet", [0.1, 3, 40])
def test_steady_layer_at_a_wall_is_exact(peclet):
    grid = Grid((0,), (1,), (10,), (False,))
    primitive = np.exp(10 * peclet * (grid.edges(0) - 1))
    density = march(stepper_for(grid, 1.0, 0.1 / peclet), 1, 60)
    np.testing.assert_allclose(density, 10 * np.diff(primitive) / (1 - primitive[0]), atol=1e-10)


PHI = {
    "superbee": lambda r: np.maximum(0, np.maximum(np.minimum(2 * r, 1), np.minimum(r, 2))),
    "lax_wendroff": np.ones_like,
    "minmod": lambda r: np.clip(r, 0, 1),
    "ospre": lambda r: np.where(r > 0, 1.5 * (r**2 + r) / (r**2 + r + 1), 0),
    "koren": lambda r: np.maximum(0, np.minimum(2 * r, np.minimum((2 + r) / 3, 2))),
    "mc": lambda r: np.maximum(0, np.minimum(2 * r, np.minimum((1 + r) / 2, 2))),
    "van_leer": lambda r: (r + abs(r)) / (1 + abs(r)),
    None: np.zeros_like,
}


@pytest.mark.parametrize("limiter", PHI)
def test_one_step_matches_a_plain_twin(limiter):
    rng, grid = np.random.default_rng(0), Grid((0, 0, 0), (1, 2, 3), (5, 6, 7), (True,) * 3)
    density, drift = rng.uniform(1, 1.5, grid.shape), rng.normal(size=(*grid.shape, 3))
    diffusion = 0.05 * np.eye(3) + rng.uniform(0, 0.01, (*grid.shape, 3, 3))
    stepper = stepper_for(
        grid,
        drift,
        diffusion,
        {"type": "muscl", "limiter": limiter} if limiter else "upwind",
        EULER,
    )
    step, expected = stepper.max_step, density.copy()
    for axis, width in enumerate(grid.spacing):

        def ahead(values, by=1, axis=axis):
            return np.roll(values, -by, axis)

        a, row = ((c + ahead(c)) / 2 for c in (drift[..., axis], diffusion[..., axis, :]))
        jump = ahead(density) - density
        ratio = np.where(a > 0, ahead(jump, -1), ahead(jump)) / jump
        flux = a * np.where(a > 0, density, ahead(density))
        flux += abs(a) * (1 - abs(a) * step / width) * PHI[limiter](ratio) * jump / 2
        for other in range(3):
            centred = (np.roll(density, -1, other) - np.roll(density, 1, other)) / 2
            flux -= (
                row[..., other]
                * (jump if other == axis else (centred + ahead(centred)) / 2)
                / grid.spacing[other]
            )
        expected -= step * (flux - ahead(flux, -1)) / width
    np.testing.assert_allclose(march(stepper, density, step), expected, rtol=1e-13)


@pytest.mark.parametrize("periodic", [False, True])
def test_rough_data_stay_non_negative_on_any_number_of_threads(periodic):
    rng, grid = np.random.default_rng(1), Grid((0, 0), (1, 1), (190, 130), (periodic, not periodic))
    density, drift = 1.0 * (rng.random(grid.shape) > 0.9), rng.normal(size=(*grid.shape, 2))
    diffusion = 1e-3 * np.array([[1, 0.99], [0.99, 1]])
    steppers = [stepper_for(grid, drift, diffusion, threads=threads) for threads in (1, 3)]
    alone, shared = (march(stepper, density, 0.05) for stepper in steppers)
    assert steppers[1].crew.most == 3
    np.testing.assert_array_equal(alone, shared)
    assert alone.min() >= 0
    assert alone.sum() == pytest.approx(density.sum(), rel=1e-13)
