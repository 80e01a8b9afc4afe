"""The cache of compiled functions, and the private parts of Numba that we lean on."""

import inspect
import os
import subprocess
import sys
from pathlib import Path

import pytest
from numba.core import caching, codegen, compiler, registry
from support import shell, write

from phenomig_cli.jit import cache, linking

SCRIPT = """
from phenomig_cli.jit.compiled import formula, kernel, on_compile

@formula
def twice(x):
    return 2 * x

@kernel
def work(x):
    return twice(x) + 1

compiled = []
with on_compile(lambda: compiled.append(1)):
    print(work(20), work(0.5), bool(compiled))
"""


def answer(**variables):
    variables = os.environ | {"PHENOMIG_CACHE_DIR": "cache"} | variables
    done = subprocess.run(
        [sys.executable, "work.py"], env=variables, capture_output=True, text=True
    )
    return done.stdout.strip() or done.stderr


def test_a_damaged_file_costs_one_compilation():
    Path("work.py").write_text(SCRIPT)
    assert answer() == "41 2.0 True"
    first, second = Path("cache").rglob("*.nbc")
    content = first.read_bytes()
    code = content.index(b"\x7fELF") + 64  # within the machine code, which pickle cannot check
    for damaged in (content[:code] + b"\xff" * 64 + content[code + 64 :], second.read_bytes(), b""):
        first.write_bytes(damaged)
        assert answer() == "41 2.0 True"
    assert answer() == "41 2.0 False"


def test_numba_disable_jit_is_ignored_by_the_command_and_explained_in_python():
    variables = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    shell("macro", write(), env=variables)
    script = (
        "import phenomig_cli as p\n"
        "for solver in 'macro', 'meso', 'micro':\n"
        "    try: p.solve('small.yaml', solver)\n"
        "    except p.InputError as error: print(error)"
    )
    shown = subprocess.check_output([sys.executable, "-c", script], env=variables, text=True)
    assert shown.count("NUMBA_DISABLE_JIT is set") == 3


@pytest.mark.parametrize(
    ("ours", "theirs", "own"),
    [
        (cache._SharedCache, caching.FunctionCache, {"__init__", "_wait", "_end_turn", "_load"}),
        (cache._CheckedFiles, caching.IndexDataCacheFile, {"__init__", "_path"}),
        (linking._Library, codegen.JITCodeLibrary, set()),
        (linking._LinkOnly, compiler.Compiler, set()),
        (linking._AnyConstant, registry.CPUDispatcher, set()),
    ],
)
def test_every_hook_that_we_replace_is_still_in_numba(ours, theirs, own):
    hooks = {name for name, item in vars(ours).items() if inspect.isfunction(item)} - own
    assert hooks
    for name in hooks:
        counts = {len(inspect.signature(getattr(side, name)).parameters) for side in (ours, theirs)}
        assert len(counts) == 1, name
