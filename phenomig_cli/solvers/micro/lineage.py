"""The tracked founders and all their descendants: where they were, and whose daughters they are."""

from dataclasses import dataclass, field

import numpy as np

from phenomig_cli.common.arrays import Array, Floats
from phenomig_cli.common.dataset import State, Variable, Variables
from phenomig_cli.model.environment import Environment
from phenomig_cli.solvers.micro.batch import LAPS, NAME, PHENOTYPE, POSITION
from phenomig_cli.solvers.micro.tallies import paths

_NAMES = 2**30  # for the founders, and then for the daughters in each colony
_WIDTHS = {"births": 3, "deaths": 2, "sightings": 6}  # columns of each table


@dataclass
class Lineage:
    """Lists of tables, whose rows start with a cell's name."""

    births: list[Floats] = field(default_factory=list)  # then her mother's, and the time
    deaths: list[Floats] = field(default_factory=list)  # then the time
    sightings: list[Floats] = field(default_factory=list)  # then the frame, phenotype and place

    def name(self, daughters: Floats, times: Floats, colony: int) -> None:
        """Give the tracked daughters names of their own, in place of their mothers'."""
        if len(tracked := np.flatnonzero(daughters[:, NAME] >= 0)):
            first = (colony + 1) * _NAMES + sum(map(len, self.births))
            names = first + np.arange(len(tracked))
            self.births.append(np.column_stack([names, daughters[tracked, NAME], times[tracked]]))
            daughters[tracked, NAME] = names

    def bury(self, names: Floats, times: Floats) -> None:
        if (names >= 0).any():
            self.deaths.append(np.column_stack([names, times])[names >= 0])

    def sight(self, rows: Floats, frame: int, sides: Floats) -> None:
        rows = rows[rows[:, NAME] >= 0]
        places = rows[:, POSITION:][:, :3] + rows[:, LAPS:][:, :3] * np.pad(
            sides, (0, 3 - len(sides))
        )
        self.sightings.append(
            np.column_stack([rows[:, NAME], np.full(len(rows), frame), rows[:, PHENOTYPE], places])
        )

    def tables(self) -> State:
        return {
            name: np.concatenate([np.zeros((0, width)), *getattr(self, name)])
            for name, width in _WIDTHS.items()
        }

    def add(self, tables: State) -> None:
        for name in _WIDTHS:
            getattr(self, name).append(tables[name])

    def variables(self, environment: Environment) -> Variables:
        """Daughters are numbered after the founders, in the order of their births."""
        scenario, ndim = environment.scenario, environment.grid.ndim
        if not (founders := scenario.micro.tracks):
            return {}
        births, deaths, seen = self.tables().values()
        births = births[np.lexsort((births[:, 0], births[:, 2]))]
        names = np.concatenate([np.arange(founders), births[:, 0]])
        order = np.argsort(names)

        def numbers(of: Floats) -> Array:
            return order[np.searchsorted(names[order], of)]

        values = np.full((len(scenario.track_times), len(names), ndim + 1), np.nan)
        values[seen[:, 1].astype(int), numbers(seen[:, 0])] = seen[:, [*range(3, 3 + ndim), 2]]
        if not scenario.turnover:
            return paths(environment, values)
        mothers = np.concatenate([np.full(founders, -1), numbers(births[:, 1])])
        born, died = (
            np.concatenate([np.full(founders, np.nan), births[:, 2]]),
            np.full(len(names), np.nan),
        )
        died[numbers(deaths[:, 0])] = deaths[:, 1]
        return paths(environment, values) | {
            "path_mother": Variable(("path",), mothers, "the mother's path; −1 for a founder"),
            "path_birth": Variable(("path",), born, "time of birth; NaN for a founder", 0, 1),
            "path_death": Variable(("path",), died, "time of death; NaN for a survivor", 0, 1),
        }
