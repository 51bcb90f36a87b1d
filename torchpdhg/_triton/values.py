"""The symbols that stand for scalars and blocks in a Triton kernel."""

from numbers import Real
from typing import Any

import numpy as np

from torchpdhg._tensors import Shape
from torchpdhg._tracing.symbols import Symbol, where
from torchpdhg._triton.source import source

TYPES: dict[Any, str] = {
    np.bool_: "tl.int1",
    np.int32: "tl.int32",
    np.int64: "tl.int64",
    np.float32: "tl.float32",
    np.float64: "tl.float64",
}
_COMPARISONS = ("<", "<=", ">", ">=", "==")
_NEUTRAL = {"+": 0, "-": 0, "*": 1, "//": 1}


class Value(Symbol):
    """A scalar, or a block whose shape broadcasts as NumPy's does."""

    def __init__(self, name: str, dtype: Any, shape: Shape = ()) -> None:
        self.name, self._dtype, self.shape = name, dtype, shape

    def __str__(self) -> str:
        return self.name

    @property
    def dtype(self) -> Any:
        return self._dtype

    def to(self, dtype: Any) -> "Value":
        return self if dtype is self.dtype else emit(f"{self}.to({TYPES[dtype]})", dtype, self)

    @staticmethod
    def combine(a: Any, operator: str, b: Any) -> Any:
        if isinstance(b, Real) and _is_neutral(b, operator, a.dtype):
            return a
        a, b = unified(a, b)
        # Triton's own division and root in float32 are approximations.
        if operator == "/" and a.dtype is np.float32:
            return emit(f"tl.div_rn({a}, {b})", a.dtype, a, b)
        return emit(f"{a} {operator} {b}", np.bool_ if operator in _COMPARISONS else a.dtype, a, b)

    def select(self, a: Any, b: Any) -> "Value":
        a, b = unified(a, b)
        return emit(f"tl.where({self}, {a}, {b})", a.dtype, self, a, b)

    def sqrt(self) -> "Value":
        return self._call("sqrt_rn" if self.dtype is np.float32 else "sqrt")

    def floor(self) -> "Value":
        return self._call("floor")

    def log_over(self, other: Any) -> "Value":
        a, b = unified(self, other)
        # Near one, the rounding of the ratio is known, and can be taken out of its logarithm.
        ratio, is_near = a / b, abs(a - b) < 0.5 * b
        near = ratio._call("log") + ((a - b) / b - (ratio - 1)) / ratio
        return where(is_near, near, a._call("log") - b._call("log"))

    def __neg__(self) -> "Value":
        return emit(f"-{self}", self.dtype, self)

    def __abs__(self) -> "Value":
        return self._call("abs")

    def broadcast(self, shape: Shape) -> "Value":
        if shape == self.shape:
            return self
        return Value(source().name(f"tl.broadcast_to({self}, {shape})"), self.dtype, shape)

    def reduce(self, function: str, axis: int | None = None) -> "Value":
        """Take the "sum" or the "max" of all entries, or along an axis, which keeps length one."""
        if not self.shape:
            return self
        if axis is None:
            return Value(source().name(f"tl.{function}({self})"), self.dtype)
        shape = (*self.shape[:axis], 1, *self.shape[axis + 1 :])
        name = source().name(f"tl.{function}({self}, {axis}, keep_dims=True)")
        return Value(name, self.dtype, shape)

    def _call(self, function: str) -> "Value":
        return emit(f"tl.{function}({self})", self.dtype, self)


def _is_neutral(number: Any, operator: str, dtype: Any) -> bool:
    if isinstance(number, bool):
        return number and operator == "&"
    keeps_type = not isinstance(number, float) or np.issubdtype(dtype, np.floating)
    return keeps_type and number == _NEUTRAL.get(operator)


def emit(expression: str, dtype: Any, *operands: Value) -> Value:
    """Name an expression that works entry by entry."""
    shape = np.broadcast_shapes(*(operand.shape for operand in operands))
    return Value(source().name(expression), dtype, shape)


def constant(number: Any, dtype: Any = np.int64) -> Value:
    """Give a number or a symbol a type. Triton would round a bare float to 32 bits."""
    if isinstance(number, Value):
        return number.to(dtype)
    value = dtype(number).item()
    text = repr(value) if np.isfinite(value) else f'float("{value}")'
    return emit(f"tl.full((), {text}, {TYPES[dtype]})", dtype)


def unified(*operands: Any) -> list[Value]:
    """Bring symbols and Python numbers to one type."""

    def rank(operand: Any) -> tuple[bool, bool, int]:
        if not isinstance(operand, Value):
            return isinstance(operand, float), False, 0
        dtype = np.dtype(operand.dtype)
        return dtype.kind == "f", dtype.kind == "f" and bool(operand.shape), dtype.itemsize

    leader = max(operands, key=rank)
    dtype = leader.dtype if isinstance(leader, Value) else np.dtype(type(leader)).type
    return [constant(operand, dtype) for operand in operands]


def lanes(shape: Shape, axis: int) -> Value:
    """Count along one axis of a block, whose lengths are powers of two."""
    index = ", ".join(":" if other == axis else "None" for other in range(len(shape)))
    name = source().name(f"tl.arange(0, {shape[axis]}).to(tl.int64)[{index}]")
    return Value(name, np.int64, tuple(n if k == axis else 1 for k, n in enumerate(shape)))
