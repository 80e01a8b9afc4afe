"""A barrier inside kernels: stages are too short to meet in Python after each of them."""

import sys
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils

from phenomig_cli.common.arrays import Array
from phenomig_cli.jit.compiled import formula, instruction

_LINE = 16  # counters a cache line apart
_SPINS = 4000
_give_way = types.ExternalFunction(
    "SwitchToThread" if sys.platform == "win32" else "sched_yield", types.int32()
)


def new_barrier(threads: int) -> Array:
    return np.zeros(threads * _LINE, np.int64)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return cgutils.gep(builder, array.data, arguments[1])


@instruction
def _publish(_: Any, counters: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        builder.store_atomic(arguments[2], address, "release", 8)
        return context.get_dummy_value()

    return types.void(counters, types.int64, types.int64), generate


@instruction
def _observe(_: Any, counters: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load_atomic(_address(context, builder, signature, arguments), "acquire", 8)

    return types.int64(counters, types.int64), generate


@formula
def meet(barrier: Array, thread: int) -> None:
    """Return once every thread has come here as often as this one."""
    arrivals = barrier[thread * _LINE] + 1
    _publish(barrier, thread * _LINE, arrivals)
    for other in range(0, len(barrier), _LINE):
        spins = 0
        while _observe(barrier, other) < arrivals:
            spins += 1
            if spins > _SPINS:  # the other thread may need this very core
                _give_way()
