"""A map of the domain, by which measured and simulated steps are sorted alike.

A step belongs to several groups at once: its zone, its level of each guide, and its period. Zone
2 s is the inner part of substrate s, and 2 s + 1 the part near another substrate. A guide is a
field by which the cells may steer, such as the ECM or a cue.
"""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.fields.formulas import AHEAD, TIME, depends_on, evaluate, renumbered
from phenomig_cli.fields.grid import Grid
from phenomig_cli.model.environment import Environment
from phenomig_cli.model.events import TURNOVER
from phenomig_cli.model.rules import PLACE, PLACE_AND_TIME
from phenomig_cli.scenario.expression import Formula, as_read

MOST_GUIDES = 2  # each adds some ten summaries
LEVELS = 3  # of a guide: low, middle and high
_PIXELS = 2**18  # in the map: 512 across a square dish, finer than a cell's step
_MOST_ALONG = 4096  # one axis
_WIDEST_BLUR = 100  # pixels: a wider one would be slow, and flat anyway
_BARE_ECM = 0.02  # of the mean, added so that the slope's logarithm is finite where there is none
_ECM = "the ECM"


class Zones(NamedTuple):
    kind: Array  # by pixel: a row of `groups`
    groups: Array  # (kind, 1 + guide): the zone, and then the group of each guide's level
    slopes: Floats  # (pixel, guide, axis), with a typical size of 1
    boxes: Floats  # (lag, axis, end): a step counts only if it starts in here
    is_cropped: bool  # whether any box has an end
    lower: Floats
    spacing: Floats
    shape: Array
    periodic: Array

    @property
    def substrates(self) -> Array:
        """The main one in each pixel, in the shape of the map."""
        return np.asarray(self.groups[self.kind, 0].reshape(self.shape) // 2)


def zones_of(
    models: Sequence[Environment], visited: Floats, boxes: Floats
) -> tuple[Zones, list[str]]:
    """With the names of its guides, from all the models. The substrates are those of the first.

    Half of the visited points count as near an edge, and a third are at each level.
    """
    from scipy import ndimage

    environment, grid = models[0], models[0].grid
    side = (grid.extent.prod() / _PIXELS) ** (1 / grid.ndim)
    grid = grid.with_shape(tuple(np.clip(grid.extent // side, 2, _MOST_ALONG).astype(int).tolist()))
    centres, seen = grid.points(), grid.cells_at(visited)
    underfoot = environment.underfoot(centres)
    main = np.argmax([_picture(share, underfoot, grid) for share in environment.shares], axis=0)
    groups = [2 * main]
    if (edge := ndimage.maximum_filter(main, 3) > ndimage.minimum_filter(main, 3)).any():
        depth = ndimage.distance_transform_edt(~edge, grid.spacing)
        groups[0] += depth <= np.median(depth[seen])
    guides: dict[str, Floats] = {}
    for model in models:
        for name, formula in _guides(model):
            if name not in guides and len(guides) < MOST_GUIDES:
                guides[name] = _as_sensed(name, formula, model, grid)
    guides = {name: values for name, values in guides.items() if np.ptp(values[seen])}
    slopes = np.zeros((*grid.shape, len(guides), grid.ndim))
    for number, values in enumerate(guides.values()):
        bounds = np.quantile(values[seen], np.arange(1, LEVELS) / LEVELS)
        groups.append(
            2 * len(environment.shares) + LEVELS * number + np.searchsorted(bounds, values)
        )
        own = np.stack([np.gradient(values, h, axis=a) for a, h in enumerate(grid.spacing)], -1)
        slopes[..., number, :] = own / (np.sqrt((own[seen] ** 2).sum(axis=-1).mean()) or np.inf)
    by_pixel = np.reshape(groups, (len(groups), -1))
    codes = np.ravel_multi_index(tuple(by_pixel), by_pixel.max(axis=1) + 1)
    _, first, kind = np.unique(codes, return_index=True, return_inverse=True)
    zones = Zones(
        kind=kind,
        groups=np.ascontiguousarray(by_pixel[:, first].T),
        slopes=slopes.reshape(grid.size, len(guides), grid.ndim),
        boxes=boxes,
        is_cropped=bool(np.isfinite(boxes).any()),
        lower=np.array(grid.lower, float),
        spacing=grid.spacing,
        shape=np.array(grid.shape),
        periodic=np.array(grid.periodic),
    )
    return zones, list(guides)


def _picture(formula: Formula, points: Floats, grid: Grid, time: float = 0.0) -> Floats:
    values = evaluate(formula, {**dict(enumerate(points.T)), TIME: time})
    return np.broadcast_to(values, grid.size).reshape(grid.shape)


def _guides(model: Environment) -> Iterator[tuple[str, Formula]]:
    """The ECM, and the cues and coordinates that the rules on movement read, where those vary."""
    scenario, found = model.scenario, {_ECM: model.ecm}
    first_cues = {as_read(n): model.fields["cues", n, "initial"] for n in scenario.evolving_cues}
    for rule in (rule for law, rule in model.rules.items() if law not in TURNOVER):
        for written, term in rule.terms.items():
            name = re.sub(r"^ahead\((.*)\)$", r"\1", written)
            if name not in map(as_read, scenario.substrates):
                found.setdefault(name, first_cues.get(name) or renumbered(term, AHEAD, 0))
    for name, formula in found.items():
        if depends_on(formula) & PLACE and depends_on(formula) <= PLACE_AND_TIME:
            yield name, formula


def _as_sensed(name: str, formula: Formula, model: Environment, grid: Grid) -> Floats:
    """Half way through the time, and blurred over the sensing radius. The ECM steers by ratios."""
    from scipy import ndimage

    values = _picture(formula, grid.points(), grid, model.scenario.time.duration / 2)
    reach = np.minimum(np.mean(model.scenario.sensing.radius) / 2 / grid.spacing, _WIDEST_BLUR)
    modes = ["wrap" if periodic else "nearest" for periodic in grid.periodic]
    values = np.nan_to_num(values.clip(0) if name == _ECM else values, posinf=0, neginf=0)
    values = ndimage.gaussian_filter(values.astype(float), reach, mode=modes)
    return np.asarray(
        np.log(values + _BARE_ECM * values.mean() + 1e-300) if name == _ECM else values
    )
