"""Loops, branches and variables that exist when a Triton kernel runs. Conditions are scalars."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import Any

from torchpdhg._triton.source import source
from torchpdhg._triton.values import Value, constant


class Variable:
    """A value that a loop or a branch may replace. It keeps the type and shape of the first."""

    def __init__(self, first: Value) -> None:
        self._slot = Value(source().name(first.name, is_pure=False), first.dtype, first.shape)

    def __str__(self) -> str:
        return self._slot.name

    @property
    def value(self) -> Any:
        return Value(source().name(str(self), is_pure=False), self._slot.dtype, self._slot.shape)

    @value.setter
    def value(self, new: Any) -> None:
        new = constant(new, self._slot.dtype).broadcast(self._slot.shape)
        source().write(f"{self} = {new}", str(self))


def span(count: Any) -> Iterator[Value]:
    """Like `range`. The body of the `for` is traced once, to its end."""
    index = Variable(constant(0))
    with source().block(f"while {index} < {constant(count)}"):
        here = index.value
        yield here
        index.value = here + 1


def when(condition: Value) -> AbstractContextManager[None]:
    return source().block(f"if {condition}")


def barrier() -> None:
    """Let no thread of the program go on until all have done their earlier loads and stores."""
    source().write("tl.debug_barrier()")
