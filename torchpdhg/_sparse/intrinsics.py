"""Instructions that Numba lacks: counters that threads share, and a hint to the cache."""

import os
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from torchpdhg._sparse.simd import intrinsic

_YIELD = "SwitchToThread" if os.name == "nt" else "sched_yield"


@intrinsic
def increment(_: Any, counter: Any) -> Any:
    """Add one to the counter and return what it was. Earlier writes become visible with it."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.atomic_rmw("add", arguments[0], ir.IntType(64)(1), "acq_rel")

    return types.int64(counter), emit


@intrinsic
def peek(_: Any, counter: Any) -> Any:
    """Read the counter, and see all that was written before it was last incremented."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load_atomic(arguments[0], "acquire", 8, typ=ir.IntType(64))

    return types.int64(counter), emit


@intrinsic
def give_way(_: Any) -> Any:
    """Offer the core to another thread."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(ir.IntType(32), [])
        builder.call(cgutils.get_or_insert_function(builder.module, kind, _YIELD), [])
        return context.get_dummy_value()

    return types.none(), emit


@intrinsic
def prefetch(_: Any, pointer: Any) -> Any:
    """Start to load memory into the cache. Any address is allowed."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        flag, byte = ir.IntType(32), ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [byte, flag, flag, flag])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        reading, every_level, data = flag(0), flag(3), flag(1)
        builder.call(hint, [builder.bitcast(arguments[0], byte), reading, every_level, data])
        return context.get_dummy_value()

    return types.none(pointer), emit
