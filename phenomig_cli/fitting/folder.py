"""A fit with its folder: reuse it, continue it, or refuse before anything is written."""

import contextlib
import functools
import hashlib
import json
import time
from collections.abc import Callable
from pathlib import Path

from phenomig_cli.analysis.fit_panels import FitView
from phenomig_cli.common.errors import InputError
from phenomig_cli.common.wording import file_stem
from phenomig_cli.fitting import files as fit_files
from phenomig_cli.fitting.contest import contest
from phenomig_cli.fitting.files import COPIES, FIGURE
from phenomig_cli.fitting.problem import FitProblem
from phenomig_cli.fitting.results import REPORT, FitResult, conclusions
from phenomig_cli.fitting.solves import Solves
from phenomig_cli.jit.compiled import on_compile
from phenomig_cli.running.choice.goal import Goal
from phenomig_cli.running.job import COMPILING, thread_count
from phenomig_cli.running.monitor import Monitor
from phenomig_cli.store.files import exclusive, is_among, require_replaceable, write_together
from phenomig_cli.store.identity import RUNS, provenance
from phenomig_cli.sweeps.cluster.link import connect

_RECORD = ".fit"  # the key of the fit in a folder, and the digest of each file as it was written


def fit_into(
    problem: FitProblem,
    goal: Goal,
    monitor: Monitor,
    draw: Callable[[FitView], bytes],
    folder: Path | None = None,
    threads: int | None = None,
    scheduler: str | None = None,
    force: bool = False,
) -> FitResult:
    key, threads = problem.key(goal.tolerance, goal.time_limit), thread_count(threads)
    folder = folder or RUNS / f"{file_stem(problem.scenario.name)}-fit-{key[:12]}"
    require_replaceable(folder / REPORT, True, problem.files)
    folder.mkdir(parents=True, exist_ok=True)
    announce, opened = functools.cache(monitor.note), list[Solves]()

    def wait() -> None:
        announce(f"Waiting for another command that is writing {folder}.")
        monitor.poll()
        time.sleep(0.1)

    with exclusive(folder / REPORT, wait), contextlib.ExitStack() as stack:
        earlier, written = _record(folder)
        kept = {name for name, digest in written.items() if _digest(folder / name) == digest}
        if earlier == key and kept == set(written) and not force:
            monitor.note(f"Reusing {folder}.")
            return FitResult.read(folder)
        kept = kept if earlier == key or force else set()
        _require_free(problem, folder, kept, force)
        made, began = provenance(problem.scenario, problem.settings.seed, threads), time.monotonic()
        cluster = None if scheduler is None else stack.enter_context(connect(scheduler, monitor))
        stack.enter_context(on_compile(lambda: announce(COMPILING)))

        def solves_of(model: FitProblem) -> Solves:
            journal = folder / f".solves-{key[:12]}{f'-{len(opened)}' * bool(opened)}"
            opened.append(Solves(model, goal, monitor, threads, journal, cluster, *opened[:1]))
            stack.callback(opened[-1].close)
            return opened[-1]

        entrants, failures = contest(problem, solves_of, goal.time_limit)
        made |= {
            "input_hashes": problem.inputs,
            "data_hashes": problem.hashes,
            "fit": problem.settings.model_dump(mode="json", exclude_none=True),
            "solves": sum(map(len, opened)),
            "duration": round(time.monotonic() - began, 3),
        }
        result = conclusions(entrants, failures, goal.tolerance, folder, made)
        for note in (note for note in result.notes if note not in problem.notes):
            monitor.note(note)
        view = fit_files.view_of(entrants, result)
        files = {FIGURE: draw(view)} | fit_files.files_of(entrants, result, view)
        _require_free(problem, folder, kept, force)  # a fit may take hours
        with monitor.saving:
            _write(folder, key, files)
            for name in kept - set(files):
                if Path(name).parent == Path() and not is_among(folder / name, problem.files):
                    (folder / name).unlink()  # an earlier fit's result, as it was written
        for solves in opened:
            solves.journal.unlink(missing_ok=True)
    return result


def _require_free(problem: FitProblem, folder: Path, ours: set[str], force: bool) -> None:
    for name in sorted(fit_files.names_of(problem)):
        require_replaceable(folder / name, force or name in ours, problem.files)
    if (folder / COPIES).is_file():
        raise InputError(f"{folder / COPIES} is a file, where a fit needs a folder. Move it.")


def _write(folder: Path, key: str, files: dict[str, bytes]) -> None:
    """The record comes first, so that the files are known as ours however the writing ends."""
    digests = {name: hashlib.sha256(content).hexdigest() for name, content in files.items()}
    changed = {name: files[name] for name in files if _digest(folder / name) != digests[name]}
    contents = {_RECORD: json.dumps([key, digests]).encode()} | changed
    write_together({folder / name: content for name, content in contents.items()})


def _record(folder: Path) -> tuple[str, dict[str, str]]:
    try:
        key, digests = json.loads((folder / _RECORD).read_text())
        return key, {
            name: d
            for name, d in digests.items()
            if ".." not in Path(name).parts and not Path(name).is_absolute()
        }
    except (OSError, ValueError, TypeError, AttributeError):
        return "", {}


def _digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest() if path.is_file() else ""
