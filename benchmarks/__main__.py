"""`make bench`: every benchmark, or those named. Run it on an otherwise idle machine."""

import argparse
import platform
from importlib import import_module

from phenomig_cli.common import machine

PARTS = (
    "choice",
    "limits",
    "fits",
    "fit_limits",
    "macro",
    "micro",
    "walls",
    "growth",
    "rules",
    "coupling",
    "tracks",
    "throughput",
    "commands",
    "overhead",
    "release",
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(PARTS))
    parser.add_argument(
        "--beside", metavar="SCRIPT", help="another walk on case B, which prints its ns per turn"
    )
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no benchmark {', '.join(unknown)}")
    print(
        f"{machine.processor()}, {machine.available_cores()} cores,",
        "Python",
        platform.python_version(),
    )
    for part in options.parts or PARTS:
        module = import_module(f"benchmarks.{part}")
        print(f"\n## {module.__doc__}")
        module.main(*([options.beside] if part == "micro" else []))


if __name__ == "__main__":
    main()
