"""The failures that phenomig explains in words instead of a traceback."""

import contextlib
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

_LONGEST_SOURCE = 80  # characters: a long `--set` is cut, so that the message stays in sight


class PhenomigError(Exception):
    """Base of every error that phenomig raises on purpose."""


class InputError(PhenomigError):
    """The request is wrong, and nothing was computed (exit status 2)."""


class RunError(PhenomigError):
    """A run started and could not finish (exit status 1)."""


class PartialRunError(RunError):
    """A solver failed for this `reason`, and left its snapshots so far in a file."""

    def __init__(self, reason: str, snapshots: int, path: Path) -> None:
        super().__init__(reason, snapshots, path)
        self.reason, self.snapshots, self.path = reason, snapshots, path

    def __str__(self) -> str:
        return f"{self.reason} The {self.snapshots} snapshots so far are in {self.path}."


class PhenomigWarning(UserWarning):
    """A warning from code that has no `Monitor`. The command shows it like any other."""


@contextlib.contextmanager
def diverted_warnings(claim: Callable[[Warning | str], bool]) -> Iterator[None]:
    """Offer each warning to `claim`, and show those that it declines as usual."""
    with warnings.catch_warnings():
        usual = warnings.showwarning

        def show(message: Warning | str, *details: Any, **more: Any) -> None:
            if not claim(message):
                usual(message, *details, **more)

        warnings.showwarning = show
        yield


@dataclass(frozen=True)
class Place:
    """Where a value was written: a file and line, or a command-line flag."""

    source: str
    line: int | None = None

    def __str__(self) -> str:
        if self.line is not None:
            return f"{self.source}:{self.line}"
        if len(self.source) > _LONGEST_SOURCE:
            return f"{self.source[: _LONGEST_SOURCE - 3]}..."
        return self.source


@dataclass(frozen=True)
class Problem:
    """One mistake in a scenario. The message says what is wrong and how to mend it."""

    place: Place
    key: str
    message: str

    def __str__(self) -> str:
        return ": ".join(part for part in (str(self.place), self.key, self.message) if part)


class ScenarioError(InputError):
    """Every mistake found in a scenario."""

    def __init__(self, problems: Iterable[Problem]) -> None:
        self.problems = tuple(dict.fromkeys(problems))
        super().__init__(self.problems)

    def __str__(self) -> str:
        return "\n".join(map(str, self.problems))
