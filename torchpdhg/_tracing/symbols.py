"""The arithmetic of the symbols that stand for numbers while a kernel is traced."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from functools import reduce
from operator import add as plus
from typing import Any

import numpy as np


def _forward(operator: str) -> Callable[["Symbol", Any], Any]:
    return lambda self, other: self.combine(self, operator, other)


def _reflected(operator: str) -> Callable[["Symbol", Any], Any]:
    return lambda self, other: self.combine(other, operator, self)


class Symbol(ABC):
    """A scalar or a vector of floats, integers or booleans. `dtype` is NumPy's.

    Where two meet, a Python number takes the other's type, an integer that of a float, and a
    scalar that of a vector. So constants in float64 do not widen a vector of float32. Division of
    integers rounds towards zero.
    """

    @property
    @abstractmethod
    def dtype(self) -> Any: ...

    @abstractmethod
    def to(self, dtype: Any) -> Any: ...

    @staticmethod
    @abstractmethod
    def combine(a: Any, operator: str, b: Any) -> Any:
        """Apply one of Python's binary operators."""

    @abstractmethod
    def select(self, a: Any, b: Any) -> Any:
        """Return `a` where this is true, and else `b`."""

    @abstractmethod
    def sqrt(self) -> Any: ...

    @abstractmethod
    def floor(self) -> Any: ...

    @abstractmethod
    def log_over(self, other: Any) -> Any:
        """Return log(self/other) for positive, normal float64, to all its digits."""

    @abstractmethod
    def __neg__(self) -> Any: ...

    @abstractmethod
    def __abs__(self) -> Any: ...

    def __bool__(self) -> bool:
        raise TypeError("a symbol has no value while it is traced; use `when` or `where`")

    __add__ = __radd__ = _forward("+")
    __mul__ = __rmul__ = _forward("*")
    __and__ = __rand__ = _forward("&")
    __or__ = __ror__ = _forward("|")
    __sub__, __rsub__ = _forward("-"), _reflected("-")
    __truediv__, __rtruediv__ = _forward("/"), _reflected("/")
    __floordiv__, __mod__ = _forward("//"), _forward("%")
    __lt__, __le__ = _forward("<"), _forward("<=")
    __gt__, __ge__ = _forward(">"), _forward(">=")
    equals = _forward("==")


def where(condition: Symbol | bool, a: Any, b: Any) -> Any:
    if isinstance(condition, bool):
        return a if condition else b
    return condition.select(a, b)


def maximum(a: Any, b: Any) -> Any:
    """Return `b` if either is NaN, as `minimum` does."""
    return where(a > b, a, b)


def minimum(a: Any, b: Any) -> Any:
    return where(a < b, a, b)


def clamp(value: Any, lower: Any, upper: Any) -> Any:
    """A value that is NaN stays so."""
    return minimum(upper, maximum(lower, value))


def add(terms: Iterable[Any]) -> Any:
    """Sum without the zero that `sum` starts from, which would cost an instruction."""
    return reduce(plus, terms)


def tiny(like: Symbol) -> float:
    return float(np.finfo(like.dtype).tiny)


def sqrt(x: Symbol) -> Any:
    return x.sqrt()


def log_ratio(a: Any, b: Symbol) -> Any:
    """Return log(a/b) for vectors of float64, with all its digits also where a ≈ b."""
    return -maximum(4 * tiny(b), b).log_over(maximum(4 * tiny(b), a))
