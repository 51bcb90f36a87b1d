"""A slab's y in small boxes, for work whose temporaries would not fit beside whole slices."""

import math
from collections.abc import Iterator
from itertools import product
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpdhg._images.problem import ImageProblem
from torchpdhg._images.slabs.partition import pieces
from torchpdhg._images.slabs.slab import Slab, with_data
from torchpdhg._tensors import Shape, zeros

_BEHIND = 2  # pixels of margin before a box. After it there is one.
# In pixels of all samples. A smaller box spends its time in Python, and a larger one leaves the
# cache. Between them it is this share of a window, whose workspace then holds the temporaries.
_SMALLEST, _LARGEST, _SHARE = 2**12, 2**16, 32
_SHORTEST_EDGE = 12  # With less, most of the work is on the margin.


class Tile(NamedTuple):
    """A box of pixels `own` within its margin `outer`, each a range along every spatial axis."""

    problem: ImageProblem  # on `outer`, as is y
    y: Tensor
    own: list[range]
    outer: list[range]
    whole_shape: Shape

    def inner(self, values: Tensor) -> Tensor:
        """View the part without the margin."""
        return values[_index(self.own, [axis.start for axis in self.outer])]


class Tiles:
    """Covers this rank's slab. Building it is a collective call, and iterating is not."""

    def __init__(self, slab: Slab) -> None:
        self._slab, self._shape = slab, slab.problem.task.grid.spatial_shape
        self._before_halo = self._borrow() if slab.partition.halo < _BEHIND else None

    def __iter__(self) -> Iterator[Tile]:
        slab, (thickness, *edges) = self._slab, self._edges()
        cuts = [pieces(range(n), edge) for n, edge in zip(self._shape[1:], edges, strict=True)]
        for first in pieces(slab.partition.own, thickness):
            slices = _widened(first, self._shape[0])
            task, y = slab.task(slices.start, slices.stop), self._dual(slices)
            for box in product([first], *cuts):
                outer = list(map(_widened, box, self._shape))
                index = _index(outer, [slices.start] + [0] * len(edges))
                lam = task.lam[index] if isinstance(task.lam, Tensor) else task.lam
                problem = ImageProblem(with_data(task, task.data[index], lam))
                yield Tile(problem, y[index], [range(*ends) for ends in box], outer, self._shape)
            del task, y

    def _edges(self) -> list[int]:
        partition, whole = self._slab.partition, self._slab.volume.pixels.size
        lengths = [partition.visit or max(len(partition.own), 1), *self._shape[1:]]
        size = whole // self._shape[0] * lengths[0]
        goal = min(max(size // _SHARE, _SMALLEST), _LARGEST)
        for axis, length in enumerate(lengths):
            lengths[axis] = min(max(math.floor(length * goal / size), _SHORTEST_EDGE), length)
            size = size // length * lengths[axis]
        return lengths

    def _dual(self, slices: range) -> Tensor:
        store = self._slab.store
        y = store.dual(max(slices.start, store.held.start), slices.stop)
        if slices.start >= store.held.start:
            return y
        assert self._before_halo is not None
        return torch.cat([self._before_halo, y], -len(self._shape))

    def _borrow(self) -> Tensor | None:
        """Get the slice before a halo of one from the previous rank, which holds it."""
        slab, rank = self._slab, self._slab.ranks.index
        low, start, stop, high = slab.partition.extent
        messages = {}
        if start >= _BEHIND and low < start:
            like = slab.store.dual(low, start)
            messages[rank - 1] = zeros(tuple(like.shape), like.dtype, like.device)
        if stop >= _BEHIND and stop < high:
            messages[rank + 1] = slab.store.dual(stop - _BEHIND, stop - 1)
        return slab.ranks.swap(messages).get(rank - 1)


def _widened(ends: tuple[int, int], length: int) -> range:
    return range(max(ends[0] - _BEHIND, 0), min(ends[1] + 1, length))


def _index(box: list[range], origin: list[int]) -> tuple[Any, ...]:
    return (..., *(slice(r.start - o, r.stop - o) for r, o in zip(box, origin, strict=True)))
