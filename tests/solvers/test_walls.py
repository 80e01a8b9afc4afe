"""Walls in every solver, against closed forms, conservation and each other."""

import math

import numpy as np
import pytest
from PIL import Image
from support import l1, long, solve

import phenomig_cli as phenomig
from phenomig_cli.fields.grid import Grid

CLOSURES = ("published", "consistent", "transport", "fast_turning", "fast_switching")
RING = "not 60 < hypot(x1 - 201, x2 - 198) < 170"
MAZE = "(x1 % 100 < 23 and x2 % 200 > 61) or (x2 % 100 < 17 and 140 < x1 % 300 < 263)"
WELL = "hypot(x1 - 200, x2 - 200) > 180 or hypot(x1 % 130 - 70, x2 % 130 - 70) < 22"


def assay(walls, dimensions=2, side=(0, 400), **changes):
    base = {
        "units": {"length": "um", "time": "h"},
        "domain": {f"x{axis + 1}": list(side) for axis in range(dimensions)},
        "substrates": {"only": {"speed": 50}},
        "sensing": {"radius": 30},
        "epsilon": 1,
        "time": {"end": 6},
        "grid": {"spacing": 10},
        "refine": {"grid": 1},
        "micro": {"cells": 40_000},
    }
    return phenomig.load(base | ({"walls": walls} if walls else {}) | changes)


def lane(tilt, walls=None, **changes):
    """40 µm, or 8 grid cells, wide and off the grid. Returns the scenario, and its direction."""
    cos, sin = math.cos(math.radians(tilt)), math.sin(math.radians(tilt))
    changes = {"initial": f"exp(-({cos}*x1 + {sin}*x2)^2/800)", "grid": {"spacing": 5}} | changes
    walls = walls or f"abs({cos}*x2 - {sin}*x1 - 1.3) > 20"
    return assay(walls, side=(-400, 400), **changes), np.array([cos, sin])


def spread_along(run, direction):
    """How much the variance has grown."""
    along = Grid.of(run.scenario).points() @ direction
    before, after = (np.cov(along, aweights=run["density", i].ravel(), ddof=0) for i in (0, -1))
    return after - before


def free_spread(dimensions=2, speed=50, epsilon=1, time=6):
    return 2 * speed**2 / dimensions * epsilon * (time - epsilon * -math.expm1(-time / epsilon))


@pytest.mark.parametrize("tilt", [0, 30, 45])
@pytest.mark.parametrize(
    ("solver", "changes", "expected"),
    [
        ("meso", {}, free_spread()),
        ("meso", {"epsilon": 0.25}, free_spread(epsilon=0.25)),
        ("macro", {"epsilon": 0.1}, 50**2 * 0.1 * 6),
        ("reduced", {"epsilon": 100}, 2 * 100 * 6),
    ],
)
def test_spread_along_a_lane_is_as_in_free_space(solver, changes, expected, tilt):
    scenario, direction = lane(tilt, **changes)
    assert spread_along(solve(scenario, solver), direction) == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize("tilt", [0, 30, 45])
def test_a_slight_excess_spreads_along_a_lane_under_fast_switching(tilt):
    """Its equations are then the telegraph equation, whose variance is the closed form."""
    scenario, direction = lane(tilt, macro={"closure": "fast_switching"})
    run = solve(phenomig.load(scenario, {"initial": f"1 + 0.01*{scenario.initial.formula}"}))
    excess = run["density"] - run["open_fraction"]
    squares = (Grid.of(scenario).points() @ direction) ** 2
    spread = (excess[-1] - excess[0]).ravel() @ squares / excess[0].sum()
    assert spread == pytest.approx(free_spread(), rel=0.03)


def steps_along(scenario, direction):
    cells = scenario.micro.cells
    paths = solve(phenomig.load(scenario, {"micro.tracks": cells}), "micro")["track_position"]
    squares = ((paths[-1] - paths[0]) @ direction) ** 2
    return squares.mean(), squares.std() / math.sqrt(cells), paths


@pytest.mark.parametrize("method", ["exact", {"type": "nanbu", "dt": 0.01}])
@pytest.mark.parametrize("tilt", [0, 30, 45])
def test_single_cells_spread_along_a_lane_as_in_free_space(tilt, method):
    scenario, direction = lane(tilt, micro={"cells": 40_000, "method": method})
    mean, error, paths = steps_along(scenario, direction)
    assert mean == pytest.approx(free_spread(), abs=3.5 * error)
    assert np.abs(paths @ [-direction[1], direction[0]] - 1.3).max() < 20 + 1e-6


def test_single_cells_spread_along_a_slanted_tube_as_in_free_space():
    along = "((2*x1 + 2*x2 + x3)/3)"
    tube = f"hypot(hypot(x1 - 2*{along}/3, x2 - 2*{along}/3), x3 - {along}/3) > 30"
    scenario = assay(tube, 3, (-260, 260), initial=f"abs({along}) < 20")
    mean, error, _ = steps_along(scenario, np.array([2, 2, 1]) / 3)
    assert mean == pytest.approx(free_spread(3), abs=3.5 * error)


@pytest.mark.parametrize("solver", ["micro", "macro", "meso"])
@pytest.mark.parametrize(("tilt", "pixels"), [(30, 160), (45, 160), (8, 400)])
def test_the_steps_of_pixels_do_not_act_as_mirrors(tilt, pixels, solver):
    x, y = np.meshgrid(*[(np.arange(pixels) + 0.5) * 800 / pixels - 400] * 2)
    across = math.cos(math.radians(tilt)) * y - math.sin(math.radians(tilt)) * x
    Image.fromarray(np.abs(across[::-1] - 1.3) > 20).save("lane.png")
    epsilon = 0.1 if solver == "macro" else 1
    picture = {"type": "file", "path": "lane.png"}
    scenario, direction = lane(tilt, picture, epsilon=epsilon, micro={"cells": 200_000})
    expected = 50**2 * 0.1 * 6 if solver == "macro" else free_spread()
    assert spread_along(solve(scenario, solver), direction) == pytest.approx(expected, rel=0.02)


GRID_SOLVERS = [("meso", None), ("reduced", None), *(("macro", closure) for closure in CLOSURES)]


@pytest.mark.parametrize(("solver", "closure"), GRID_SOLVERS)
@pytest.mark.parametrize(("walls", "boundary"), [(RING, "closed"), (MAZE, "periodic")])
def test_a_uniform_state_stays_uniform(walls, boundary, solver, closure):
    run = solve(assay(walls, boundary=boundary, macro={"closure": closure}), solver)
    np.testing.assert_allclose(run["density", -1], run["open_fraction"], rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize(
    ("walls", "dimensions"), [(RING, 2), (MAZE, 2), long(f"{MAZE} or x3 < x1/3", 3)]
)
@pytest.mark.parametrize("boundary", ["closed", "periodic"])
def test_single_cells_stay_uniform(walls, dimensions, boundary):
    scenario = assay(walls, dimensions, boundary=boundary, grid={"spacing": 20 * (dimensions - 1)})
    run = solve(phenomig.load(scenario, {"time.end": 20, "epsilon": 4}), "micro")
    expected = run["open_fraction"] * scenario.micro.cells / run["open_fraction"].sum()
    for counts in run["count"]:
        assert not counts[expected == 0].any()
        scores = ((counts - expected) ** 2)[expected > 5] / expected[expected > 5]
        assert scores.mean() == pytest.approx(1, abs=4 * math.sqrt(2 / len(scores)))


@pytest.mark.parametrize("dimensions", [2, long(3)])
def test_a_wall_that_a_seam_cuts_is_no_one_way_mirror(dimensions):
    last = f"x{dimensions}"
    scenario = assay(f"abs(x1 - 200 - {last}) < 6", dimensions, boundary={last: "periodic"})
    changes = {
        f"domain.{last}": [0, 20],
        "time.end": 40,
        "sensing.radius": 5,
        "micro.cells": 20_000,
    }
    counts = solve(phenomig.load(scenario, changes), "micro")["count", -1]
    left, right = counts[:9].sum(), counts[-9:].sum()
    assert abs(left - right) < 3.5 * math.sqrt(left + right)


TWO_SUBSTRATES = {
    "substrates": {"a": {"speed": 50, "phenotype": 1}, "b": {"speed": 25}},
    "sensing": {"radius": [15, 40]},
}


@pytest.mark.parametrize(("solver", "closure"), GRID_SOLVERS)
@pytest.mark.parametrize(
    ("walls", "dimensions"),
    [("x1 % 150 < 33", 1), (MAZE, 2), long(WELL, 2), long(f"{RING} or x3 < x1/3", 3)],
)
def test_mass_is_kept_and_stays_out_of_walls(walls, dimensions, solver, closure):
    if dimensions == 3 and (solver == "meso" or closure == "fast_switching"):
        return pytest.skip("these stop at 2D")
    scenario = assay(
        walls,
        dimensions,
        **TWO_SUBSTRATES,
        boundary="periodic" if walls == MAZE else "closed",
        ecm=f"exp(x1/60 + x{dimensions}/90)",
        initial="x1 < 220",
        epsilon=0.2,
        macro={"closure": closure},
        grid={"spacing": 25 if dimensions == 3 else 10},
        time={"end": 6, "save_every": 2},
    )
    run = solve(scenario, solver)
    assert run.summary()["mass_drift"] < 1e-12
    assert run["density"].min() >= 0
    assert not run["density"][:, run["open_fraction"] == 0].any()
    assert l1(run["density", -1], run["density", 0]) > 0.2


@pytest.mark.parametrize(("solver", "closure"), [("micro", None), *GRID_SOLVERS])
@pytest.mark.parametrize(
    ("side", "dimensions"),
    [("x1 - 203", 1), ("x1 - 200", 2), ("x1 - 0.3*x2 - 143", 2), ("hypot(x1, x2) - 203", 2)],
)
def test_no_cell_leaks_through_a_thin_wall(side, dimensions, solver, closure):
    changes = {"initial": f"{side} < -15", "regions": {"beyond": f"{side} > 15"}}
    changes |= {
        "ecm": "exp(x1/50)",
        "epsilon": 3,
        "time": {"end": 30},
        "macro": {"closure": closure},
    }
    run = solve(assay(f"abs({side}) < 0.001", dimensions, **changes), solver)
    assert run["region_mass", -1] == 0
    if side != "x1 - 200":  # which lies on faces, and is held exactly
        assert any("wall" in warning for warning in run.warnings) == (solver != "micro")
    assert (
        solve(assay(None, dimensions, **changes), solver)["region_mass", -1] > 0.1 * run["mass", 0]
    )


def test_no_cell_leaks_through_a_thin_shell_on_one_long_run():
    radius = "hypot(hypot(x1 - 200, x2 - 200), x3 - 200)"
    changes = {"initial": f"{radius} < 50", "regions": {"out": f"{radius} > 100"}, "epsilon": 1e4}
    changes |= {"time": {"end": 500}, "micro": {"cells": 2000}, "grid": {"spacing": 50}}
    run = solve(assay(f"abs({radius} - 90) < 0.01", 3, **changes), "micro")
    assert run["region_mass", -1] == 0


def beyond_noise(scenario, solver, bin_width):
    gap = phenomig.compare(
        solve(scenario, "micro", 2), solve(scenario, solver), bin_width=bin_width
    )
    return math.sqrt(max(gap.l1[-1] ** 2 - gap.noise[-1] ** 2, 0))


@pytest.mark.parametrize(("solver", "epsilon", "end"), [("meso", 0.5, 24), long("macro", 0.02, 24)])
def test_the_well_under_a_gradient(solver, epsilon, end):
    changes = {"ecm": "1 + x2/200", "epsilon": epsilon, "time": {"end": end}, "refine": {}}
    scenario = assay(WELL, grid={"spacing": 5}, micro={"cells": 200_000}, **changes)
    assert beyond_noise(scenario, solver, 20) < 0.02


def test_phenotypes_switch_where_the_reflected_cell_is():
    """What lies under a wall can be sensed, but no cell ever stands on it."""
    changes = {
        "substrates": {"a": {"speed": 50, "phenotype": 1}, "b": {"speed": 50}},
        "layout": {"type": "fields", "concentrations": {"b": RING}, "background": "a"},
        "time": {"end": 3},
    }
    for solver in ("micro", "meso", "macro"):
        run = solve(assay(RING, **changes), solver)
        density = run["density", -1]
        assert np.nansum(run["mean_phenotype", -1] * density) / density.sum() > 0.9995
        assert run["substrate_share", -1][0] > 0.9995


def test_shear_beside_walls_keeps_the_spread_along_a_lane():
    """ECM that favours the lane's own direction makes the diffusion oblique to the grid."""
    spreads = []
    for tilt in (0, 30):
        cos, sin = math.cos(math.radians(tilt)), math.sin(math.radians(tilt))
        ecm = f"1.05 + cos(({cos}*x2 - {sin}*x1 - 1.3)/25)"
        scenario, direction = lane(tilt, ecm=ecm, epsilon=0.5, sensing={"radius": 70})
        spreads.append(spread_along(solve(scenario), direction))
    assert spreads[0] > 1.3 * 50**2 * 0.5 * 6
    assert spreads[1] == pytest.approx(spreads[0], rel=0.02)


@pytest.mark.parametrize("solver", ["micro", "meso", "macro"])
def test_threads_change_nothing(solver):
    changes = {"ecm": "2 + sin(x1/30 + x2/40)", "grid": {"spacing": 2.5}, "time": {"end": 1}}
    scenario = assay(MAZE, boundary="periodic", epsilon=0.1, **TWO_SUBSTRATES, **changes)
    one, three = (solve(scenario, solver, threads) for threads in (1, 3))
    np.testing.assert_array_equal(one["density"], three["density"])


def test_a_pulse_drifts_along_a_slanted_lane_without_smearing():
    """At a cell Péclet number of 6, where the upwind flux alone would triple the spreading."""
    ecm = "exp((0.866*x1 + 0.5*x2)/100)"
    scenario, direction = lane(30, ecm=ecm, epsilon=0.005, time={"end": 24})
    free = solve(phenomig.load(scenario, {"walls": None, "grid.spacing": 50}))
    diffusion = direction @ free["diffusion"][8, 8] @ direction
    assert spread_along(solve(scenario), direction) == pytest.approx(48 * diffusion, rel=0.03)


def test_the_layer_against_a_wall_between_grid_lines():
    scenario = assay("x1 > 303", 1, ecm="exp(x1/100)", epsilon=0.03, time={"end": 60})
    run = solve(scenario)
    thickness = run["diffusion"][28, 0, 0] / run["drift"][28, 0]
    assert thickness < 6
    expected = np.diff(np.exp((np.minimum(np.arange(0, 401, 10), 303) - 303) / thickness))
    np.testing.assert_allclose(run["density", -1] / 30.3, expected, atol=1e-3)


@pytest.mark.parametrize("solver", ["macro", "meso"])
def test_a_layer_too_thin_for_the_grid_is_called_so(solver):
    changes = {"ecm": "exp(x2/40)", "epsilon": 0.04, "time": {"end": 12}}
    assert any("too thin" in text for text in solve(assay(WELL, **changes), solver).warnings)
