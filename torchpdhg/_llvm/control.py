"""Loops, branches and variables that exist when a kernel runs."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import Any

from torchpdhg._llvm.values import Value, builder, constant, unified


class Variable:
    """A value that a loop or a branch may replace. LLVM keeps it in a register."""

    def __init__(self, first: Any) -> None:
        (self._first,) = unified(first)
        self._slot = reserve(self._first.ir.type)
        self.value = first

    @property
    def value(self) -> Any:
        return Value(builder().load(self._slot))

    @value.setter
    def value(self, new: Any) -> None:
        builder().store(unified(self._first, new)[1].ir, self._slot)


def reserve(kind: Any) -> Any:
    """Return a pointer to memory on the stack, which is taken once even within a loop."""
    b = builder()
    with b.goto_entry_block():
        return b.alloca(kind)


def span(start: Any, stop: Any = None, step: Any = 1) -> Iterator[Any]:
    """Like `range` with a positive step. The body of the `for` is traced once, to its end."""
    start, stop = (constant(0), start) if stop is None else (start, stop)
    index = Variable(start)
    for repeat in forever():
        here = index.value
        repeat.only_if(here < stop)
        yield here
        index.value = here + step


class Repetition:
    def __init__(self) -> None:
        self.end = builder().append_basic_block()

    def only_if(self, condition: Value) -> None:
        """Leave the loop here unless the condition holds."""
        rest = builder().append_basic_block()
        builder().cbranch(condition.ir, rest, self.end)
        builder().position_at_end(rest)


def forever() -> Iterator[Repetition]:
    b = builder()
    top, loop = b.append_basic_block(), Repetition()
    b.branch(top)
    b.position_at_end(top)
    yield loop
    b.branch(top)
    b.position_at_end(loop.end)


def when(condition: Value) -> AbstractContextManager[Any]:
    return builder().if_then(condition.ir)
