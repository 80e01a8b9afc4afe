"""`macro` and `reduced`, against independently computed figures for the paper's cases.

The pinned figures come from solvers that share no code with phenomig. For the Dirac kernel, a
fitted flux on 480 × 480 cells, good to 0.3% in L1; a million exact particles confirm case B to
0.001. For half von Mises and `reduced`, that scheme on 120 × 240 cells, good to 1.5%. On the line,
a third-order scheme on 2,400 cells, good to 0.1%. `AUTHORS` holds what the paper's own program
(doi:10.5281/zenodo.14552669) gives under Octave.
"""

import math

import numpy as np
import pytest
from scipy import integrate
from support import CASE_B, CONFIGS, centres, final, l1, one_substrate, small, solve

import phenomig_cli as phenomig
from phenomig_cli.jit.threads import Team
from phenomig_cli.model.closures import Closure
from phenomig_cli.model.environment import Environment
from phenomig_cli.solvers.macro.coefficients import coefficients
from phenomig_cli.solvers.macro.stepper import Stepper

PAPERS_SCHEME = {"macro.scheme": "upwind", "macro.integrator": "euler"}
# Share on laminin, then mean x2 on laminin and on fibronectin, at t = 48.
AUTHORS = {"stripes_caseA": (0.706, -1.837, -2.277), "stripes_caseB": (0.710, 1.729, -2.280)}
FIGURES = [
    ("stripes_caseA", {}, (0.717, -1.830, -2.279), 0.003),
    ("stripes_caseB", {}, (0.717, 1.736, -2.279), 0.003),
    ("stripes_caseA_von_mises", {}, (0.820, -0.851, -1.903), 0.003),
    ("stripes_caseB_von_mises", {}, (0.820, 1.100, -1.903), 0.003),
    ("reduced_caseA", {}, (0.739, -1.515, -1.574), 0.01),
    ("reduced_caseB", {}, (0.923, 1.668, 1.291), 0.01),
    ("reduced_caseA_von_mises", {}, (0.839, -0.637, -0.747), 0.01),
    ("reduced_caseB_von_mises", {}, (0.923, 1.174, 0.917), 0.01),
    *((name, PAPERS_SCHEME, figures, 0.01) for name, figures in AUTHORS.items()),
]


@pytest.mark.parametrize(("name", "changes", "expected", "tolerance"), FIGURES)
def test_paper_case(name, changes, expected, tolerance):
    scenario = phenomig.load(CONFIGS / f"{name}.yaml", changes | {"time.save_every": 24})
    run = phenomig.run(scenario, "reduced" if "reduced" in name else "macro", threads=1)
    laminin, fibronectin = run.summary()["substrates"].values()
    assert (
        laminin["share"],
        laminin["mean_position"][1],
        fibronectin["mean_position"][1],
    ) == pytest.approx(expected, abs=tolerance)
    np.testing.assert_allclose(run["mass"], 26, rtol=1e-12)
    assert run["density"].min() >= 0


def test_the_papers_scheme_smears_case_b_as_first_order_upwinding_must():
    """Shares and means hardly tell the schemes apart, but the spread along the stripes does.

    Over short steps upwinding adds a diffusion a h/2: a variance of h times the distance travelled.
    """

    def variance(changes, spacing):
        alone = {"layout.order": ["laminin"], "domain.x1": [0, 0.1], "ecm": "exp(0.1*x2)"}
        alone |= {"time": {"end": 24, "save_every": 0.02}, "grid.spacing": spacing}
        run = solve(phenomig.load(CASE_B, alone | changes))
        return run["substrate_spread", -1][0, 1] ** 2, np.ptp(run["substrate_position"][:, 0, 1])

    for spacing in (0.05, 0.025):
        (smeared, travelled), (sharp, _) = variance(PAPERS_SCHEME, spacing), variance({}, spacing)
        assert smeared - sharp == pytest.approx(spacing * travelled, rel=0.06)
    upwind, fitted = (
        final(phenomig.load(CASE_B, changes | {"time": {"end": 48}}))
        for changes in (PAPERS_SCHEME, {})
    )
    assert 0.1 < l1(upwind, fitted) < 0.15


@pytest.mark.parametrize(
    ("epsilon", "mean", "spread", "peak"),
    [(1e-2, 1.8386, 1.2115, 1.419), (1e-3, 1.7943, 0.6721, 2.438), (1e-4, 1.7899, 0.5904, 3.212)],
)
def test_paper_line(epsilon, mean, spread, peak):
    run = phenomig.run(phenomig.load(CONFIGS / "line_caseB.yaml", {"epsilon": epsilon}))
    assert run["substrate_position", -1][0, 0] == pytest.approx(mean, abs=2e-4)
    assert run["substrate_spread", -1][0, 0] == pytest.approx(spread, abs=2e-4)
    assert run.summary()["peak"] == pytest.approx(peak, rel=3e-3)


OFF_GRID = {
    "layout.widths": [2.512, 0.77, 2.718],
    "substrates.laminin.speed": 3,
    "time": {"end": 12},
}


def test_edges_off_the_grid():
    coarse, fine = (
        final(phenomig.load(CASE_B, OFF_GRID | {"grid.spacing": [h, 0.05]})) for h in (0.05, 0.0125)
    )
    assert l1(coarse, fine) < 0.01


def test_no_axis_or_side_is_favoured():
    swap = {
        "domain": {"x1": [-6, 6], "x2": [0, 6]},
        "layout.across": "x2",
        "ecm.along": "x1",
        "initial.along": "x1",
    }
    plain, swapped = (final(phenomig.load(CASE_B, OFF_GRID | changes)) for changes in ({}, swap))
    np.testing.assert_allclose(swapped.T, plain, atol=1e-10)
    symmetric = final(phenomig.load(CASE_B, {"time.end": 4}))
    np.testing.assert_allclose(symmetric[::-1], symmetric, atol=1e-10)


def test_threads_change_nothing():
    scenario = phenomig.load(CASE_B, {"time.end": 4})
    np.testing.assert_array_equal(final(scenario, threads=1), final(scenario, threads=3))


def test_tasks_that_share_a_point_may_end_in_any_order():
    class Backwards(Team):
        def map(self, work, items):
            return [work(item) for item in reversed(list(items))][::-1]

    layout = {"type": "fields", "concentrations": {"fast": "x1", "slow": 1}}
    line = {"domain": {"x1": [0, 2]}, "ecm": "1 + x1", "initial": 1, "grid": {"spacing": 2 / 1400}}
    sensing = {"radius": [0.1, 0.4], "weight": "uniform"}
    environment = Environment.of(
        small(layout=layout, kernel="half_von_mises", sensing=sensing, **line)
    )
    first, second = (
        coefficients(Closure(environment, "published"), environment.grid, team)
        for team in (Team(), Backwards())
    )
    np.testing.assert_array_equal(first.drift, second.drift)
    np.testing.assert_array_equal(first.diffusion, second.diffusion)


def test_second_order_on_a_smooth_scenario():
    def density(spacing):
        return final(
            phenomig.load(
                CONFIGS / "smooth_gradient.yaml",
                {"epsilon": 0.01, "kernel": "dirac", "time": {"end": 1}, "grid.spacing": spacing},
            )
        )

    coarse, medium, fine = map(density, (0.1, 0.05, 0.025))
    assert math.log2(l1(coarse, medium) / l1(medium, fine)) > 1.8


def test_steady_state_against_a_wall():
    """In 1D with unit speed, D = 1 − U², and zero flux gives ρ ∝ exp(∫U/(εD)) / √D."""
    scenario = one_substrate(
        domain={"x1": [0, 2]},
        ecm="0.5 + x1",
        epsilon=0.05,
        time={"end": 300},
        grid={"spacing": 0.025},
    )
    x = np.linspace(0, 2, 80_001)
    ahead, behind = (0.5 + np.clip(x + reach, 0, 2) for reach in (0.5, -0.5))
    drift = (ahead - behind) / (ahead + behind)
    exact = np.exp(integrate.cumulative_trapezoid(drift / (1 - drift**2) / 0.05, x)) / np.sqrt(
        1 - drift[1:] ** 2
    )
    assert l1(final(scenario), exact / exact.mean()) < 1e-3


def test_transport_follows_characteristics():
    """U = R/(x + 5), so (x + 5)² grows by 2 R t."""
    blob = {"type": "gaussian", "center": -1, "sigma": 0.3}
    scenario = one_substrate(
        ecm="5 + x1",
        initial=blob,
        macro={"closure": "transport"},
        time={"end": 10},
        grid={"spacing": 0.01},
    )
    x = centres(scenario) + 5
    origin = np.sqrt(np.maximum(x**2 - 10, 1e-3))
    assert l1(final(scenario), np.exp(-((origin - 4) ** 2) / 0.18) * x / origin) < 1e-3


def test_integrators_converge_to_one_solution():
    def density(integrator, step):
        time = {"end": 1, "save_every": step}
        return final(small(macro={"integrator": integrator}, time=time, grid={"spacing": 0.05}))

    exact, adaptive = density("ssp", 1e-3), density("rk45", 1)
    assert l1(adaptive, exact) < 1e-5
    assert adaptive.min() >= 0
    assert adaptive.sum() == pytest.approx(exact.sum(), rel=1e-12)
    coarse, fine = (l1(density("euler", step), exact) for step in (0.01, 0.005))
    assert coarse / fine == pytest.approx(2, abs=0.1)


def test_a_stripe_edge_on_the_periodic_seam():
    def density(order, widths):
        return final(
            small(boundary={"x1": "periodic"}, initial=1, layout={"order": order, "widths": widths})
        )

    inside = density(["slow", "fast", "slow"], [1, 0.3, 0.7])
    assert l1(density(["fast", "slow"], [0.3, 1.7]), np.roll(inside, -10, 0)) < 1e-6


def test_stripes_finer_than_the_grid_are_felt_and_warned_of():
    def profile(spacing):
        scenario = small(
            layout={"order": ["fast", "slow"] * 10},
            initial="x2 < 0",
            boundary={"x1": "periodic"},
            grid={"spacing": [spacing, 0.125]},
        )
        return phenomig.run(scenario)["density", -1].mean(axis=0)

    with pytest.warns(UserWarning, match="under two grid squares"):
        assert l1(profile(0.2), profile(0.0125)) < 0.05


def test_a_periodic_axis_has_no_seam():
    def density(shift):
        x = f"(x1 - {shift})"
        return final(
            small(
                boundary="periodic",
                layout={"order": ["fast"]},
                ecm=f"2 + sin(pi*{x})*cos(2*pi*x2/3)",
                initial=f"1 + cos(pi*{x} + 1)",
            )
        )

    np.testing.assert_allclose(np.roll(density(0), 7, 0), density(0.7), rtol=1e-9)


def test_stripes_as_an_expression_or_an_array():
    np.save("fast.npy", np.array([[1], [1], [1], [0], [0]]))
    for fast in (
        "0 < x1 < 1.2",
        {"type": "plateau", "along": "x1", "between": [0, 1.2]},
        {"type": "file", "path": "fast.npy"},
    ):
        layout = {"type": "fields", "concentrations": {"fast": fast}, "background": "slow"}
        assert l1(final(small(layout=layout)), final(small())) < 1e-6


DIFFUSIVE = {"epsilon": 0.2, "grid": {"spacing": 0.04}, "refine": {"grid": 1}}


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"initial": "hypot(x1 - 1, x2) < 0.1", "boundary": {"x1": "periodic"}},
        {"walls": "hypot(x1 - 1, x2 - 0.6) < 0.3", "growth": {"rate": 0.5, "capacity": 1}},
        {"ecm": "exp(12*x2)", "epsilon": 0.01},  # drift, where long steps are unstable
        {
            "domain": {"x1": [0, 2]},
            "ecm": "1 + x1",
            "initial": "x1 < 0.3",
            "grid": {"spacing": 0.01},
        },
    ],
)
@pytest.mark.parametrize("solver", ["macro", "reduced"])
def test_long_steps_give_what_short_ones_do(changes, solver):
    leaping, stepping = (
        solve(small(**DIFFUSIVE | changes, macro={"integrator": name}), solver)
        for name in ("rkl", "ssp")
    )
    assert l1(leaping["density", -1], stepping["density", -1]) < 3e-4
    assert leaping["density"].min() >= 0
    assert leaping.summary()["mass_drift"] < 1e-12


def test_long_steps_are_of_second_order():
    def density(**changes):
        return final(small(**DIFFUSIVE | changes))

    exact = density(macro={"integrator": "ssp"})
    coarse, fine = (
        l1(density(macro={"integrator": "rkl"}, refine={"grid": 1, "time": n}), exact)
        for n in (2, 4)
    )
    assert coarse / fine == pytest.approx(4, abs=0.7)


def test_long_steps_are_taken_where_they_pay_and_on_any_threads(monkeypatch):
    march, stages = Stepper.march, []

    def counted(self, step, count, own=None):
        stages.append(count * len((own or self.stages).source))
        march(self, step, count, own)

    def work(threads=1, **changes):
        stages.clear()
        return final(small(**changes), threads=threads), sum(stages)

    monkeypatch.setattr(Stepper, "march", counted)
    fine = DIFFUSIVE | {"grid": {"spacing": 1 / 60}}
    density, leaping = work(**fine)
    assert leaping < work(**fine, macro={"integrator": "ssp"})[1] / 5
    np.testing.assert_array_equal(work(2, **fine)[0], density)
    np.testing.assert_array_equal(work()[0], work(macro={"integrator": "ssp"})[0])
