"""The entries of an array that one program owns."""

import math
from collections.abc import Sequence
from functools import reduce
from operator import and_
from typing import Any

import numpy as np

from torchpdhg._tensors import Shape
from torchpdhg._triton.arrays import Shifted
from torchpdhg._triton.values import Value, lanes

# With neighbours in two directions, most are in the tile and so in the first cache.
LINE, SHEET = (512,), (8, 64)


def count_tiles(lengths: Sequence[int], sizes: Shape) -> int:
    return math.prod(-(-length // size) for length, size in _paired(lengths, sizes))


class Tile:
    """A box within an array of the given lengths. Programs are numbered in row-major order.

    Args:
        lengths: Symbols, or the number one.
        sizes: Those of the box along the last axes, which are powers of two. The others are one.

    Attributes:
        index: Of its entries, along each axis.
        shape: That of a block with a value for each entry, which omits the sizes of one.
    """

    def __init__(self, program: Value, lengths: Sequence[Any], sizes: Shape) -> None:
        self._axes, self.index = _paired(lengths, sizes), list[Any]()
        self.shape = tuple(size for size in sizes if size > 1)
        remaining, self._rest = len(self.shape), program
        for axis, (length, size) in reversed(list(enumerate(self._axes))):
            index: Any = 0
            if isinstance(length, Value):
                index = self._number(length, size, is_first=not axis).to(np.int64) * size
            if size > 1:
                remaining -= 1
                index += lanes(self.shape, remaining)
            self.index.insert(0, index)

    def shifted(self, offsets: Shape) -> list[Shifted]:
        """Return the index of the entries that are so far on along the last axes."""
        return [Shifted(*pair) for pair in _paired(self.index, offsets, 0)]

    def inside(self, offsets: Shape = ()) -> Value:
        """Say which of those entries exist, among the lanes whose own entries do."""
        conditions = []
        for (index, offset), (length, size) in zip(self.shifted(offsets), self._axes, strict=True):
            conditions += [index < length] if size > 1 else []
            conditions += [index >= -offset] if offset < 0 else []
            conditions += [index < length - offset] if offset > 0 else []
        return reduce(and_, conditions).broadcast(self.shape)

    def _number(self, length: Value, size: int, is_first: bool) -> Value:
        """Take the tile's number along one axis off the program's."""
        if is_first:
            return self._rest
        # Counts of tiles fit in 32 bits, as that of programs does, and are far cheaper to divide.
        count = ((length + (size - 1)) // size).to(np.int32)
        whole, self._rest = self._rest, self._rest // count
        return whole - self._rest * count


def _paired(whole: Sequence[Any], last: Shape, others: int = 1) -> list[tuple[Any, int]]:
    return list(zip(whole, (others,) * (len(whole) - len(last)) + last, strict=True))
