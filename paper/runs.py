"""The paper's runs. Each is one `phenomig` command, which reuses a finished run."""

import argparse
import json
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import phenomig_cli as phenomig

CONFIGS = Path(__file__).parent.parent / "configs"
EPSILONS = ("1e-4", "1e-3", "1e-2")
_CELLS, _QUICK_CELLS = 1_000_000, 10_000


@dataclass(frozen=True)
class Runs:
    quick: bool
    scheme: str | None

    @staticmethod
    def parser() -> argparse.ArgumentParser:
        parser = argparse.ArgumentParser()
        parser.add_argument("--quick", action="store_true", help="use far fewer cells")
        parser.add_argument("--scheme", help="macro.scheme; upwind also takes Euler steps")
        return parser

    @property
    def cells(self) -> int:
        return _QUICK_CELLS if self.quick else _CELLS

    def get(self, solver: str, scenario: str, *settings: str) -> phenomig.Run:
        if solver == "micro":
            settings = (*settings, f"micro.cells={self.cells}")
        elif self.scheme:
            integrator = ["macro.integrator=euler"] if self.scheme == "upwind" else []
            settings = (*settings, f"macro.scheme={self.scheme}", *integrator)
        command = [
            sys.executable,
            "-m",
            "phenomig_cli",
            solver,
            str(CONFIGS / f"{scenario}.yaml"),
            "--json",
        ]
        command += [word for setting in settings for word in ("--set", setting)]
        done = subprocess.run(command, stdout=subprocess.PIPE, check=False)
        if done.returncode:
            sys.exit(done.returncode)
        return phenomig.open(json.loads(done.stdout)["path"])

    def line(self, solver: str, epsilon: str) -> phenomig.Run:
        return self.get(solver, "line_caseB", f"epsilon={epsilon}", "time.save_every=12")

    def stripes(self, solver: str, case: str, von_mises: bool = False) -> phenomig.Run:
        family = "reduced" if solver == "reduced" else "stripes"
        return self.get(
            solver, f"{family}_case{case}{'_von_mises' * von_mises}", "time.save_every=24"
        )
