"""Whole numbers that one thread writes, after all that came before, and another reads."""

from typing import Any

from numba import types
from numba.core import cgutils

from phenomig_cli.jit.compiled import instruction


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return cgutils.gep(builder, array.data, arguments[1])


@instruction
def publish(_: Any, counters: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        builder.store_atomic(arguments[2], address, "release", counters.dtype.bitwidth // 8)
        return context.get_dummy_value()

    return types.void(counters, types.int64, counters.dtype), generate


@instruction
def observe(_: Any, counters: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load_atomic(
            _address(context, builder, signature, arguments),
            "acquire",
            counters.dtype.bitwidth // 8,
        )

    return counters.dtype(counters, types.int64), generate
