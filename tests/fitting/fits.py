"""Data with known parameters, made without any of the solvers."""

from pathlib import Path

import numpy as np
from scipy.special import ndtr

import phenomig_cli as phenomig
from phenomig_cli.fitting.problem import FitProblem

SPEED = "substrates.glass.speed"
LINE = {
    "units": {"length": "um", "time": "h"},
    "domain": {"x1": [0, 1000]},
    "substrates": {"glass": {"speed": 30}},
    "sensing": {"radius": 20},
    "epsilon": 0.05,
    "initial": {"type": "gaussian", "center": 500, "sigma": 40},
    "time": {"end": 1},
    "grid": {"spacing": 10},
}
EDGES = np.linspace(0, 1000, 26)
CENTRES = (EDGES[1:] + EDGES[:-1]) / 2


def diffused(time, diffusivity=180.0):
    """The share of the cells in each bin. 180 is a speed of 60 at the epsilon of LINE."""
    return np.diff(ndtr((EDGES - 500) / np.sqrt(40**2 + 2 * diffusivity * time)))


def walkers(rng, cells, times, speed, epsilon):
    """(time, cell): exact flights on a line, with a new direction at each turn."""
    place, now, found = rng.normal(500, 40, cells), 0.0, []
    velocity = speed * rng.choice([-1, 1], cells)
    for time in times:
        left = np.full(cells, time - now)
        while left.any():
            flight = np.minimum(rng.exponential(epsilon, cells), left)
            place, left = place + velocity * flight, left - flight
            velocity = np.where(left > 0, speed * rng.choice([-1, 1], cells), velocity)
        found.append(place)
        now = time
    return np.array(found)


def table(name, header, rows):
    Path(name).write_text(
        "\n".join([header, *(",".join(map(str, row)) for row in rows)]) + "\n", "utf-8"
    )
    return name


def by_time(name, header, values):
    return table(
        name,
        header,
        [
            (t, x, *np.atleast_1d(v))
            for t in values
            for x, v in zip(CENTRES, values[t], strict=True)
        ],
    )


def exact_counts(name="counts.csv", diffusivity=180.0, cells=5000):
    return by_time(
        name, "time,x1,count", {t: (cells * diffused(t, diffusivity)).round() for t in (10, 20, 40)}
    )


def scenario(data, vary=None, changes=None, **options):
    data = data if isinstance(data, list) else [data]
    fit = {"vary": vary or {SPEED: [5, 300]}, "data": data, "starts": 1} | options
    return phenomig.load(LINE | {"fit": fit}, changes)


def problem(*arguments, **options):
    return FitProblem.of(scenario(*arguments, **options))


def fit(*arguments, **options):
    return phenomig.fit(scenario(*arguments, **options), threads=1)


def holds(estimate, truth):
    return estimate.identifiable and estimate.lower < truth < estimate.upper


def filmed_in_a_window(rng, cells, frames, interval, speed, epsilon, side):
    """Rows of track, frame and place, in a flat dish of which a square is seen.

    A cell that comes back into view starts a new track.
    """

    def velocities():
        angles = rng.uniform(0, 2 * np.pi, cells)
        return speed * np.array([np.cos(angles), np.sin(angles)])

    place, velocity, places = rng.uniform(0, 3 * side, (2, cells)), velocities(), []
    for _ in range(frames):
        places.append(place % (3 * side))
        left = np.full(cells, float(interval))
        while left.any():
            flight = np.minimum(rng.exponential(epsilon, cells), left)
            place, left = place + velocity * flight, left - flight
            velocity = np.where(left > 0, velocities(), velocity)
    places = np.transpose(places, (2, 0, 1))
    seen = (places < side).all(axis=2)
    track = np.cumsum(np.diff(seen.astype(int), prepend=0) > 0).reshape(seen.shape)
    return np.column_stack([track[seen], np.nonzero(seen)[1], places[seen]])


def film(cells=40, frames=10, factor=lambda rng, cells: 1, late=0, cv=0):
    """Exact flights on a line, at 30 µm/h times each cell's factor. Some tracks begin `late`."""
    rng, interval, rows = np.random.default_rng(0), 0.025, []
    for cell, speed in enumerate(30 * np.broadcast_to(factor(rng, cells), cells)):
        flights, times = rng.exponential(0.05, 4 * frames), interval * np.arange(frames)
        steps = speed * flights * rng.choice([-1, 1], len(flights))
        steps *= rng.gamma(cv**-2, cv**2, len(flights)) if cv else 1
        places = np.interp(times, np.cumsum([0, *flights]), np.cumsum([0, *steps]))
        places, times = places + rng.uniform(300, 700), times + 5 * interval * (cell < late)
        rows += [(cell, round(t, 6), x, "um,h") for t, x in zip(times, places, strict=True)]
    table("tracks.csv", "track,time,x1,length_unit,time_unit", rows)


def counts(shares_at):
    by_time("counts.csv", "time,x1,count", {t: (2e4 * shares_at(t)).round() for t in (10, 20, 40)})


DISH = {
    "units": {"length": "um", "time": "h"},
    "domain": {"x1": [0, 1000], "x2": [0, 1000]},
    "boundary": "periodic",
    "substrates": {"dish": {"speed": 30}},
    "sensing": {"radius": 20},
    "epsilon": 0.8,
    "time": {"end": 6},
    "grid": {"spacing": 100},
}


def flights(cells, frames, speed=30.0, vigour=0.0, gamma=0.0, hold=0.0, seed=0):
    """(cell, frame, axis): exact flights of 0.8 h on a dish, filmed every quarter of an hour.

    `vigour` and `gamma` spread the speeds of cells and flights. `hold` lengthens those along x1.
    """
    rng, shape = np.random.default_rng(seed), (cells, 2 * frames + 40)
    angles = rng.uniform(0, 2 * np.pi, shape)
    times = rng.exponential(0.8 * (1 + hold * np.cos(angles)))
    variance = np.log1p(vigour**2)
    speeds = speed * rng.lognormal(-variance / 2, variance**0.5, (cells, 1))
    lengths = times * speeds * (rng.gamma(gamma**-2, gamma**2, shape) if gamma else 1)
    corners = np.cumsum(lengths * np.array([np.cos(angles), np.sin(angles)]), axis=2)
    filmed = 8 + np.arange(frames) / 4  # long after the first turn
    paths = [
        [np.interp(filmed, own.cumsum(), x) for x in corners[:, cell]]
        for cell, own in enumerate(times)
    ]
    paths = np.transpose(paths, (0, 2, 1))
    return paths - paths[:, :1] + rng.uniform(400, 600, (cells, 1, 2))


def saved_tracks(paths, name="tracks.csv"):
    track, frame = np.nonzero(np.isfinite(paths[..., 0]))
    rows = np.column_stack([track, frame / 4, paths[track, frame]])
    np.savetxt(name, rows, "%.12g", ",", header="track,t [h],x1 [um],x2 [um]", comments="")
    return name
