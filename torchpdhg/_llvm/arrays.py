"""The symbols that stand for arrays in a kernel, and the vectors that are read from their rows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from llvmlite import ir

from torchpdhg._llvm.control import reserve, span
from torchpdhg._llvm.values import INT32, TYPES, Value, builder, call, constant, suffix, unified
from torchpdhg._tracing.symbols import where


@dataclass(frozen=True)
class Chunk:
    """An index for one vector of a row. Lanes from `count` on read as zero, and are not touched."""

    start: Any
    lanes: int
    count: Value | None = None  # None for all

    def __add__(self, offset: Any) -> "Chunk":
        return replace(self, start=self.start + offset)

    @property
    def whole(self) -> "Chunk":
        """All lanes, for a row that is padded."""
        return replace(self, count=None)

    @property
    def inner(self) -> "Chunk":
        """The lanes of one of a row's `chunks` that have a right neighbour."""
        return self if self.count is None else replace(self, count=self.count - 1)

    @property
    def mask(self) -> Value | bool:
        if self.count is None:
            return True
        lanes = ir.VectorType(INT32, self.lanes)(list(range(self.lanes)))
        return Value(lanes) < Value(builder().trunc(self.count.ir, INT32))

    def keep(self, vector: Value) -> Value:
        """Put zero in the lanes that do not count."""
        return where(self.mask, vector, 0)


def chunks(length: Value, lanes: int) -> Iterator[Chunk]:
    """Loop over a row. The body is traced twice: for whole vectors, and for the last one."""
    last = last_chunk(length, lanes)
    for start in span(0, last.start, lanes):
        yield Chunk(start, lanes)
    yield last


def last_chunk(length: Value, lanes: int) -> Chunk:
    start = (length - 1) & -lanes
    return Chunk(start, lanes, length - start)


@dataclass(frozen=True)
class Array:
    """Integers index its axes from the first on, and a `Chunk` its last, which is contiguous.

    No index is checked. An axis of length one takes any index, and so broadcasts.
    """

    pointer: Any
    dtype: Any
    shape: Sequence[Any]
    strides: Sequence[Any]  # in elements

    @classmethod
    def on_stack(cls, rows: int, lanes: int, dtype: Any) -> "Array":
        """Allocate rows of one vector. Those with constant indices become registers."""
        slot = reserve(ir.ArrayType(ir.VectorType(TYPES[dtype], lanes), rows))
        pointer = builder().bitcast(slot, TYPES[dtype].as_pointer())
        return cls(pointer, dtype, (rows, lanes), (lanes, 1))

    def __getitem__(self, index: Any) -> Any:
        place, chunk = self._locate(index)
        if chunk is None:
            return place if place.shape else Value(builder().load(place.pointer))
        zero = constant(0, self.dtype, chunk.lanes)
        pointer, size = place._as(zero), self.itemsize
        if not isinstance(mask := chunk.mask, Value):
            return Value(builder().load(pointer, align=size))
        name = f"llvm.masked.load.{suffix(zero)}.p0"
        return Value(call(name, zero.ir.type, pointer, INT32(size), mask.ir, zero.ir))

    def __setitem__(self, index: Any, value: Any) -> None:
        place, chunk = self._locate(index)
        new, size = constant(value, self.dtype, chunk.lanes if chunk else 0), self.itemsize
        if chunk is not None and isinstance(mask := chunk.mask, Value):
            name = f"llvm.masked.store.{suffix(new)}.p0"
            call(name, ir.VoidType(), new.ir, place._as(new), INT32(size), mask.ir)
        else:
            builder().store(new.ir, place._as(new), align=size)

    def __add__(self, elements: Any) -> "Array":
        """View the memory that many elements further on."""
        return replace(self, pointer=builder().gep(self.pointer, [constant(elements).ir]))

    @property
    def itemsize(self) -> int:
        return np.dtype(self.dtype).itemsize

    def exchange(self, index: Any, vector: Value) -> Value:
        """Write a vector, and return the one that was there."""
        old, self[index] = self[index], vector
        return old

    def section(self, axis: int, index: Any) -> "Array":
        """Index one axis that need not be the first."""
        shape, strides = ([*part[:axis], *part[axis + 1 :]] for part in (self.shape, self.strides))
        return replace(self + index * self.strides[axis], shape=shape, strides=strides)

    def or_else(self, condition: Value, other: "Array") -> "Array":
        """Return this array where the condition holds, and else the other, with this shape."""
        strides = [
            a if isinstance(a, int) else where(condition, *unified(a, b))
            for a, b in zip(self.strides, other.strides, strict=True)
        ]
        pointer = builder().select(condition.ir, self.pointer, other.pointer)
        return replace(self, pointer=pointer, strides=strides)

    def _locate(self, index: Any) -> tuple["Array", Chunk | None]:
        indices, place = index if isinstance(index, tuple) else (index,), self
        for entry in indices:
            place = place.section(0, entry.start if isinstance(entry, Chunk) else entry)
        return place, indices[-1] if isinstance(indices[-1], Chunk) else None

    def _as(self, like: Value) -> Any:
        return builder().bitcast(self.pointer, like.ir.type.as_pointer())
