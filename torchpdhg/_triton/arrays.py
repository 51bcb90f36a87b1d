"""The symbols that stand for tensors in a Triton kernel."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from torchpdhg._tracing.symbols import add
from torchpdhg._triton.source import source
from torchpdhg._triton.values import Value, constant, emit


class Shifted(NamedTuple):
    """An index plus a constant. Kept apart, they let neighbours share most of an address."""

    start: Any
    offset: int


@dataclass(frozen=True)
class Array:
    """An index has an integer, a scalar or a block for each axis, maybe `Shifted`.

    Offsets have 64 bits, and no index is checked. An axis of length one takes any index, unless it
    is the last. The same entries are loaded only once, so a kernel cannot read what it has stored.
    """

    pointer: str
    dtype: Any
    shape: Sequence[Any]
    strides: Sequence[Any]  # in elements

    def __getitem__(self, index: Any) -> Value:
        return self.load(index if isinstance(index, tuple) else (index,))

    def load(self, index: Sequence[Any], mask: Value | bool = True) -> Value:
        """Give zero where the mask is false."""
        at, rest = self._masked(index, mask)
        return emit(f"tl.load({at}{rest}{', 0' if rest else ''})", self.dtype, at)

    def store(self, index: Sequence[Any], mask: Value | bool, value: Any) -> None:
        at, rest = self._masked(index, mask)
        source().write(f"tl.store({at}, {constant(value, self.dtype).broadcast(at.shape)}{rest})")

    def layout_for(self, other: "Array") -> "Array":
        """Give these strides to an array that has the same, so that they share their offsets."""
        return replace(self, pointer=other.pointer)

    def _masked(self, index: Sequence[Any], mask: Value | bool) -> tuple[Value, str]:
        """Return the addresses, and the text of the mask as a further argument."""
        parts: list[list[Value]] = [[], [], []]  # the same for all threads, their own, and constant
        for entry, stride in zip(index, self.strides, strict=True):
            for i in entry if isinstance(entry, Shifted) else [entry]:
                if isinstance(i, Value):
                    parts[bool(i.shape)].append(constant(i) * stride)
                elif i:
                    parts[2].append(constant(stride * i))
        at = Value(self.pointer, self.dtype)
        for offset in map(add, filter(None, parts)):
            at = emit(f"{at} + {offset}", self.dtype, at, offset)
        if isinstance(mask, bool):
            return at, ""
        at = at.broadcast(np.broadcast_shapes(at.shape, mask.shape))
        return at, f", {mask.broadcast(at.shape)}"
