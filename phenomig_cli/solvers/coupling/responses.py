"""The laws of a few cells at a few headings: enough to tell how they respond to live fields."""

import math
from itertools import product
from typing import NamedTuple

import numpy as np

from phenomig_cli.common.arrays import Floats
from phenomig_cli.fields.formulas import PHENOTYPE, STRAIGHT, evaluate
from phenomig_cli.model.environment import Environment
from phenomig_cli.model.events import rate_of
from phenomig_cli.model.growth import spare_capacity
from phenomig_cli.model.live import ALL_CELLS, here
from phenomig_cli.model.states import CellState, facing, factor, unit_vectors
from phenomig_cli.scenario.biology import Growth

_ON_A_CIRCLE = 8  # headings, as many as a cube has corners


class Response(NamedTuple):
    """Each is (cell…, heading), but for the first."""

    chances: Floats  # (cell…, old heading or 1, new heading)
    speed: Floats
    turning: Floats
    growth: Floats  # divisions less deaths


def few_headings(dimensions: int) -> Floats:
    """(axis, heading): with the second moments of all directions, and none across an axis."""
    if dimensions == 2:
        return unit_vectors(2, (np.arange(_ON_A_CIRCLE) + 0.5) / _ON_A_CIRCLE, np.zeros(1))
    return np.array(list(product((dimensions**-0.5, -(dimensions**-0.5)), repeat=dimensions))).T


def at_all_headings(environment: Environment, cells: CellState) -> CellState:
    """(cell…, old heading, heading), from a place, a time, a phenotype and what is inherited."""
    headings = few_headings(environment.grid.ndim)
    state = {key: values[..., None, None] for key, values in cells.items()}
    if any(STRAIGHT in rule.reads for rule in environment.rules.values()):
        state[STRAIGHT] = (headings.T @ headings).clip(-1, 1)
    return facing(environment, state, headings)


def response(environment: Environment, state: CellState) -> Response:
    """The ECM is left out, and a rule on the phenotype is taken to act at once."""
    if "phenotype" in environment.rules:
        state = state | {PHENOTYPE: np.minimum(factor(environment, "phenotype", state), 1)}
    shape = np.broadcast_shapes(*map(np.shape, state.values()))
    weights = np.broadcast_to(factor(environment, "direction", state), shape) + 1e-300
    spare = spare_capacity(environment.scenario.growth or Growth(), state[here(ALL_CELLS)])
    others = (
        evaluate(environment.speed, state) * factor(environment, "speed", state),
        rate_of(environment, "turning", state),
        rate_of(environment, "division", state) * spare - rate_of(environment, "death", state),
    )
    chances = weights / weights.sum(axis=-1, keepdims=True)
    return Response(chances, *(np.broadcast_to(each, shape).mean(axis=-2) for each in others))


class Effects(NamedTuple):
    """What a response does to each of some cells, if its flights are short."""

    drift: Floats  # (cell, axis)
    diffusivity: Floats
    growth: Floats

    def harm(self, right: "Effects", wrong: "Effects", duration: float) -> float:
        """About the relative L1 error that their difference would make, among cells like these.

        A drift counts only along the cells' own, as errors in random directions cancel.
        """
        speeds, spreading = np.linalg.norm(self.drift, axis=1), self.diffusivity.mean()
        along = ((wrong.drift - right.drift) * self.drift).sum(axis=1) / (speeds + 1e-300)
        pace = speeds.mean() + math.sqrt(spreading / duration)
        diffusivity = np.abs(wrong.diffusivity - right.diffusivity).mean() / (2 * spreading or 1)
        growth = np.abs(wrong.growth - right.growth).mean() * duration
        return float(abs(along.mean()) / (pace or 1) + diffusivity + growth)


def effects(environment: Environment, state: CellState) -> Effects:
    laws, headings = response(environment, state), few_headings(environment.grid.ndim)
    flights = 1 / (laws.turning + 1 / environment.scenario.time.duration)
    shares = laws.chances.mean(axis=1) * flights  # of the time, by heading
    shares /= shares.sum(axis=1, keepdims=True)
    found = Effects(
        drift=(shares * laws.speed) @ headings.T,
        diffusivity=(shares * laws.speed**2 * flights).sum(axis=1) / len(headings),
        growth=(shares * laws.growth).sum(axis=1),
    )
    return Effects(*(np.nan_to_num(each, posinf=0, neginf=0) for each in found))
