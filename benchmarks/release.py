"""Case B as whole commands, against the first release, which is taken from git"""

import io
import subprocess
import sys
import tarfile
import tempfile
from functools import partial
from pathlib import Path

from benchmarks.timing import CONFIGS, best_of, seconds

FIRST_RELEASE = "dadffd2"
CASES = {
    "macro, case A": ["macro", "stripes_caseA"],
    "macro, case B": ["macro", "stripes_caseB"],
    "macro, case B with half von Mises": ["macro", "stripes_caseB_von_mises"],
    "micro, case B with 20,000 cells": ["micro", "stripes_caseB", "--set", "micro.cells=2e4"],
}


def _command(tree: Path, output: Path, words: list[str]) -> None:
    solver, scenario, *options = words
    command = [sys.executable, "-m", "phenomig_cli", solver, str(CONFIGS / f"{scenario}.yaml")]
    subprocess.run([*command, *options, "-q", "--force", "-o", output], cwd=tree, check=True)


def main() -> None:
    root = CONFIGS.parent
    archive = subprocess.check_output(["git", "archive", FIRST_RELEASE, "phenomig_cli"], cwd=root)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder)
        trees = {"then": Path(folder), "now": root}
        for tree in trees.values():
            subprocess.run(
                [sys.executable, "-m", "compileall", "-q", tree / "phenomig_cli"], check=True
            )
        for name, words in CASES.items():
            work = partial(_command, output=Path(folder, "run.h5"), words=words)
            times = best_of(
                5, {side: partial(seconds, partial(work, tree)) for side, tree in trees.items()}
            )
            print(f"{name}: {times['now']:.2f} s, {times['now'] / times['then']:.2f} of its time")
