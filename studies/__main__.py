"""`make studies`: every study, or those named. Run again, it does only what is missing."""

import argparse
import os
import sys

from studies.trials import conduct

STUDIES = (
    "agreement",
    "estimates",
    "rules",
    "coupling",
    "false_alarms",
    "fit_intervals",
    "unlike_cells",
    "rivals",
    "track_intervals",
    "films",
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help=", ".join(STUDIES))
    parser.add_argument("--count", type=int, help="fewer trials than the study's own number")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    options = parser.parse_args()
    if unknown := set(options.studies) - set(STUDIES):
        parser.error(f"no study {', '.join(unknown)}")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    passed = [conduct(study, options.count, options.first) for study in options.studies or STUDIES]
    sys.exit(not all(passed))


if __name__ == "__main__":
    main()
