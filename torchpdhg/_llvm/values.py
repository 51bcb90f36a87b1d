"""The symbols that stand for numbers in a CPU kernel."""

import math
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from functools import reduce
from typing import Any

import numpy as np
from llvmlite import ir

from torchpdhg._tracing.symbols import Symbol

BOOL, INT32, INT = ir.IntType(1), ir.IntType(32), ir.IntType(64)
TYPES: dict[Any, Any] = {np.float32: ir.FloatType(), np.float64: ir.DoubleType(), np.int64: INT}

tracing: ContextVar[ir.IRBuilder] = ContextVar("tracing")
builder = tracing.get

# Of atanh(s)/s, in s². Twelve terms reach float64's last digit for |s| ≤ 0.21.
_ATANH = [1 / (2 * k + 1) for k in range(12)]
_ON_FLOATS = {"+": "fadd", "-": "fsub", "*": "fmul", "/": "fdiv"}
_ON_INTEGERS = {
    "+": "add",
    "-": "sub",
    "*": "mul",
    "//": "sdiv",
    "%": "srem",
    "&": "and_",
    "|": "or_",
}


class Value(Symbol):
    """A scalar, or a vector of `lanes` entries. Integers have 64 bits."""

    def __init__(self, instruction: Any) -> None:
        self.ir, kind = instruction, instruction.type
        self.lanes = kind.count if isinstance(kind, ir.VectorType) else 0
        self.element = kind.element if self.lanes else kind
        self.is_float = not isinstance(self.element, ir.IntType)

    @property
    def dtype(self) -> Any:
        return next(dtype for dtype, kind in TYPES.items() if kind == self.element)

    def to(self, dtype: Any) -> "Value":
        return Value(_converted(self, TYPES[dtype], self.lanes))

    @staticmethod
    def combine(a: Any, operator: str, b: Any) -> "Value":
        a, b = unified(a, b)
        if a.is_float and operator in _ON_FLOATS:
            # "contract" allows fused multiply-adds and nothing else.
            return Value(getattr(builder(), _ON_FLOATS[operator])(a.ir, b.ir, flags=["contract"]))
        if operator in _ON_INTEGERS:
            return Value(getattr(builder(), _ON_INTEGERS[operator])(a.ir, b.ir))
        compare = builder().fcmp_ordered if a.is_float else builder().icmp_signed
        return Value(compare(operator, a.ir, b.ir))

    def select(self, a: Any, b: Any) -> "Value":
        a, b = (_converted(x, x.element, x.lanes or self.lanes) for x in unified(a, b))
        return Value(builder().select(self.ir, a, b))

    def sqrt(self) -> "Value":
        return _intrinsic("sqrt", self)

    def floor(self) -> "Value":
        return _intrinsic("floor", self)

    def log_over(self, other: Any) -> "Value":
        a, b = unified(self, other)
        of_a, of_b = (Value(builder().bitcast(x.ir, _shaped(INT, a.lanes))) for x in (a, b))
        # The bits of a float are nearly its logarithm, so 2ᵏ·b is within a factor 1.51 of a.
        exponent = (of_a - of_b + 2**51) & -(2**52)
        near = Value(builder().bitcast((of_b + exponent).ir, a.ir.type))
        s = (a - near) / (a + near)
        series: Any = reduce(lambda total, factor: total * (s * s) + factor, reversed(_ATANH))
        return 2 * s * series + exponent.to(np.float64) * (math.log(2) / 2**52)

    def __neg__(self) -> "Value":
        return Value(builder().fneg(self.ir) if self.is_float else builder().neg(self.ir))

    def __invert__(self) -> "Value":
        return Value(builder().not_(self.ir))

    def __abs__(self) -> "Value":
        return _intrinsic("fabs", self)


def constant(number: Any, dtype: Any = np.int64, lanes: int = 0) -> Value:
    """Make a symbol of a number, or with `lanes` a vector that repeats a number or a scalar."""
    return Value(_converted(number, TYPES[dtype], lanes))


def unified(*operands: Any) -> list[Value]:
    """Bring symbols and Python numbers to one type."""

    def rank(operand: Any) -> tuple[bool, bool, int]:
        if not isinstance(operand, Value):
            return isinstance(operand, float), False, 0 if isinstance(operand, bool) else 2
        width = 32 if operand.element == ir.FloatType() else getattr(operand.element, "width", 64)
        return operand.is_float, operand.lanes > 0, width

    leader = max(operands, key=rank)
    plain = ir.DoubleType() if isinstance(leader, float) else INT
    element = leader.element if isinstance(leader, Value) else plain
    lanes = max(getattr(operand, "lanes", 0) for operand in operands)
    return [Value(_converted(operand, element, lanes)) for operand in operands]


def _converted(operand: Any, element: Any, lanes: int) -> Any:
    kind, is_integer = _shaped(element, lanes), isinstance(element, ir.IntType)
    if not isinstance(operand, Value):
        number = int(operand) if is_integer else float(operand)
        return kind([number] * lanes if lanes else number)
    b, value = builder(), operand.ir
    if operand.element != element:
        if operand.is_float and is_integer:
            convert = b.fptosi
        elif operand.is_float:
            convert = b.fpext if element == ir.DoubleType() else b.fptrunc
        else:
            convert = b.zext if is_integer else b.uitofp if operand.element == BOOL else b.sitofp
        value = convert(value, _shaped(element, operand.lanes))
    if operand.lanes == lanes:
        return value
    first = Value(b.insert_element(kind(ir.Undefined), value, INT32(0)))
    return shuffle(first, first, [0] * lanes).ir


def _shaped(element: Any, lanes: int) -> Any:
    return ir.VectorType(element, lanes) if lanes else element


def call(name: str, result: Any, *arguments: Any) -> Any:
    """Emit a call of one of LLVM's functions, or one of the process."""
    module, signature = builder().module, ir.FunctionType(result, [a.type for a in arguments])
    function = module.globals.get(name) or ir.Function(module, signature, name)
    return builder().call(function, arguments)


def suffix(like: Value) -> str:
    """Return the type's part of the name of one of LLVM's functions."""
    return (f"v{like.lanes}" if like.lanes else "") + like.element.intrinsic_name


def _intrinsic(name: str, x: Value) -> Value:
    return Value(call(f"llvm.{name}.{suffix(x)}", x.ir.type, x.ir))


def shuffle(a: Value, b: Value, lanes: Sequence[int]) -> Value:
    """Pick lanes of two vectors, which are counted on from the first into the second."""
    return Value(builder().shuffle_vector(a.ir, b.ir, _shaped(INT32, len(lanes))(list(lanes))))


def shift(before: Value, vector: Value) -> Value:
    """Move the lanes up by one; the last lane of `before` comes first."""
    return shuffle(before, vector, range(vector.lanes - 1, 2 * vector.lanes - 1))


def fold(vector: Value, combine: Callable[[Value, Value], Value]) -> Value:
    """Reduce a vector's lanes to a scalar, always in the same order."""
    while (half := vector.lanes // 2) > 0:
        vector = combine(*(shuffle(vector, vector, range(k, k + half)) for k in (0, half)))
    return Value(builder().extract_element(vector.ir, INT32(0)))
