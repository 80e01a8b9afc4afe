"""Runs the trials of a study on every core, and keeps each as it ends."""

import hashlib
import json
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from importlib import import_module
from pathlib import Path

from phenomig_cli.common import machine
from phenomig_cli.common.sources import source_digest
from phenomig_cli.store.files import replacing


def _trial(study: str, seed: int, path: Path) -> None:
    row = import_module(f"studies.{study}").trial(seed)
    with replacing(path) as draft:
        draft.write_text(json.dumps(row))


def conduct(study: str, count: int | None, first: int = 0) -> bool:
    """Trials are kept under the digest of the code, so that a change starts the study afresh."""
    module = import_module(f"studies.{study}")
    code = hashlib.sha256((source_digest() + source_digest(Path(__file__).parent)).encode())
    folder = Path("runs", "studies", f"{study}-{code.hexdigest()[:12]}")
    paths = [folder / f"{first + number}.json" for number in range(count or module.COUNT)]
    missing = [(study, seed, path) for seed, path in enumerate(paths, first) if not path.exists()]
    print(
        f"\n## {module.__doc__}\n{len(missing)} of {len(paths)} trials to do, in {folder}",
        flush=True,
    )
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(machine.available_cores(), context) as pool:
        list(pool.map(_trial, *zip(*missing, strict=True)) if missing else ())
    return bool(module.report([json.loads(path.read_text()) for path in paths]))
