"""Sixteen-lane vectors for Numba kernels, which LLVM maps onto any processor's registers.

LLVM vectorises a plain loop only when it has no branches and provably no overlap between its
arrays, and it leaves the end of each row to scalar code. With explicit vectors one loop body
serves every option of a kernel, in place, with a masked last chunk.

Vectors support `+ - * /`, also with scalars. Pointers support `+` with an element count.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from torchpdhg._tracing import symbols

LANES = 16

# An intrinsic is called without its first parameter, which a type checker cannot see.
intrinsic: Callable[[Any], Any] = extending.intrinsic

_Operation = Callable[[Any, Any, Any], Any]
_INT32 = ir.IntType(32)
_INDICES = ir.VectorType(_INT32, LANES)


class _Vector(types.Type):
    def __init__(self, dtype: types.Float) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        lane = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(lane, LANES))


def _repeat(builder: Any, scalar: Any) -> Any:
    empty = ir.VectorType(scalar.type, LANES)(ir.Undefined)
    first = builder.insert_element(empty, scalar, _INT32(0))
    return builder.shuffle_vector(first, empty, _INDICES(None))


def _as_vector(context: Any, builder: Any, value: Any, kind: Any, vector: _Vector) -> Any:
    if kind == vector:
        return value
    return _repeat(builder, context.cast(builder, value, kind, vector.dtype))


def _first_lanes(builder: Any, count: Any) -> Any:
    limit = _repeat(builder, builder.trunc(count, _INT32))
    return builder.icmp_signed("<", _INDICES(list(range(LANES))), limit)


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def _suffix(dtype: types.Float) -> str:
    return f"v{LANES}f{dtype.bitwidth}"


@intrinsic
def address(_: Any, array: Any) -> Any:
    """Point at the first element of a contiguous array."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.make_array(array)(context, builder, arguments[0]).data

    return types.CPointer(array.dtype)(array), emit


@intrinsic
def load(_: Any, pointer: Any, count: Any) -> Any:
    """Read `count` elements; the other lanes are zero and their memory is not touched."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = context.get_value_type(signature.return_type)
        source = builder.bitcast(arguments[0], vector.as_pointer())
        name = f"llvm.masked.load.{_suffix(pointer.dtype)}.p0"
        mask = _first_lanes(builder, arguments[1])
        return _call(builder, name, vector, source, _INT32(4), mask, vector(None))

    return _Vector(pointer.dtype)(pointer, types.int64), emit


@intrinsic
def store(_: Any, pointer: Any, count: Any, vector: Any) -> Any:
    """Write the first `count` lanes."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        target = builder.bitcast(arguments[0], arguments[2].type.as_pointer())
        name = f"llvm.masked.store.{_suffix(pointer.dtype)}.p0"
        mask = _first_lanes(builder, arguments[1])
        _call(builder, name, ir.VoidType(), arguments[2], target, _INT32(4), mask)
        return context.get_dummy_value()

    return types.none(pointer, types.int64, _Vector(pointer.dtype)), emit


@intrinsic
def spread(_: Any, scalar: Any, count: Any) -> Any:
    """Put `scalar` in the first `count` lanes and zero in the others."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        full = _repeat(builder, arguments[0])
        return builder.select(_first_lanes(builder, arguments[1]), full, full.type(None))

    return _Vector(scalar)(scalar, types.int64), emit


def _emit_lanewise(
    operation: _Operation, context: Any, builder: Any, signature: Any, arguments: Any
) -> Any:
    left, right = (
        _as_vector(context, builder, value, kind, signature.return_type)
        for value, kind in zip(arguments, signature.args, strict=True)
    )
    return operation(builder, left, right)


def _lanewise(operation: _Operation) -> Any:
    """Make a function of a vector and a second vector or scalar."""

    @intrinsic
    def apply(_: Any, vector: Any, other: Any) -> Any:
        return vector(vector, other), partial(_emit_lanewise, operation)

    return apply


def _reduction(operation: _Operation) -> Any:
    """Make a function that folds a vector's lanes into a scalar, always in the same order."""

    @intrinsic
    def fold(_: Any, vector: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            value, half = arguments[0], LANES // 2
            while half:
                partners = _INDICES([lane ^ half for lane in range(LANES)])
                value = operation(builder, value, builder.shuffle_vector(value, value, partners))
                half //= 2
            return builder.extract_element(value, _INT32(0))

        return vector.dtype(vector), emit

    return fold


def _pick(comparison: str) -> _Operation:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(comparison, a, b), a, b)


def _arithmetic(instruction: str) -> _Operation:
    # "contract" allows fused multiply-adds and nothing else.
    return lambda builder, a, b: getattr(builder, instruction)(a, b, flags=["contract"])


_maximum, _minimum = _lanewise(_pick(">")), _lanewise(_pick("<"))
total = _reduction(_arithmetic("fadd"))

# With these, a formula that is written for the tracers compiles on vectors too.
_OPTIONS: Any = {"forceinline": True, "_nrt": False}
_overload = partial(extending.overload, jit_options=_OPTIONS)
_overload(symbols.maximum)(lambda a, b: lambda a, b: _maximum(a, b))
_overload(symbols.minimum)(lambda a, b: lambda a, b: _minimum(a, b))
_overload(symbols.clamp)(lambda v, a, b: lambda v, a, b: _minimum(b, _maximum(a, v)))


def _define_operator(symbol: Any, instruction: str) -> None:
    @type_callable(symbol)
    def result_type(_: Any) -> Any:
        return lambda a, b: next((kind for kind in (a, b) if isinstance(kind, _Vector)), None)

    emit = partial(_emit_lanewise, _arithmetic(instruction))
    for operands in (_Vector, _Vector), (_Vector, types.Number), (types.Number, _Vector):
        lower_builtin(symbol, *operands)(emit)


_define_operator(operator.add, "fadd")
_define_operator(operator.iadd, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")


@type_callable(operator.add)
def _pointer_type(_: Any) -> Any:
    return lambda a, b: a if isinstance(a, types.CPointer) and b in types.integer_domain else None


@lower_builtin(operator.add, types.CPointer, types.Integer)
def _move_pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.gep(arguments[0], [arguments[1]])
