"""Garbage collection, in the processes that are phenomig's own."""

import gc

# New objects between garbage collections; Python's default is 700. Imports make many objects and
# no garbage. Collecting them, and unloading them at the end, would add a fifth to the paper's case.
_COLLECT_AFTER = 200_000


def collect_seldom() -> None:
    gc.set_threshold(_COLLECT_AFTER)
