"""A smooth share between zero and one at each pixel, which is at least what the pixel asks for.

It is linear between the nodes of a coarse grid, which every rank holds whole.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchpdhg._ranks import Ranks
from torchpdhg._tensors import Shape, to_host

# A node's share is kept in a byte, as its logarithm: so many levels to a factor of two, up to one.
_PER_OCTAVE, _TOP = 4, 127
# The levels that a share loses from node to node, and over how many nodes. A faster fade has a
# steeper slope, and a slower one reaches more pixels.
_FADE, _REACH = 3, 8


def shrinkage_bytes(samples: int, spatial_shape: Shape, cell: Shape) -> int:
    """Count the nodes, and a copy of them."""
    return 2 * samples * math.prod(_nodes(spatial_shape, cell))


class Shrinkage:
    """Values have the axes (sample, *spatial), on a box that is a range along each spatial axis.

    Args:
        cell: The pixels from one node to the next, along each axis.
    """

    def __init__(self, samples: int, spatial_shape: Shape, cell: Shape) -> None:
        self._levels = np.zeros((samples, *_nodes(spatial_shape, cell)), np.int8)
        self._cell = cell

    def require(self, box: list[range], shares: Tensor) -> None:
        """Raise the nodes at the corners of each pixel's cell to its share."""
        most = to_host(shares)
        for axis, (pixels, cell) in enumerate(zip(box, self._cell, strict=True), start=1):
            starts = np.arange(-(pixels.start % cell), len(pixels), cell).clip(min=0)
            most = np.maximum.reduceat(most, starts, axis)
        with np.errstate(divide="ignore"):
            levels = np.ceil(_TOP + _PER_OCTAVE * np.log2(most.clip(min=0)))
        levels = np.nan_to_num(levels).clip(0, _TOP).astype(np.int8)
        nodes = self._around(box)
        for corner in np.ndindex((2,) * len(box)):
            part = nodes[(..., *(slice(1, None) if end else slice(-1) for end in corner))]
            np.maximum(part, levels, out=part)

    def smooth(self, ranks: Ranks) -> None:
        """Join what all ranks require, and let each node's share fade into those around it."""
        self._levels = ranks.max(self._levels)
        for axis in range(1, self._levels.ndim):
            lines = np.moveaxis(self._levels, axis, 0)
            for target, source in [(lines[1:], lines[:-1]), (lines[:-1], lines[1:])] * _REACH:
                np.maximum(target, source - _FADE, out=target)

    def at(self, box: list[range], like: Tensor) -> Tensor:
        shares = like.new_tensor(np.exp2((self._around(box).astype(float) - _TOP) / _PER_OCTAVE))
        for axis in range(-1, -len(box) - 1, -1):
            pixels, cell = box[axis], self._cell[axis]
            offset = torch.arange(len(pixels), device=like.device) + pixels.start % cell
            way = (offset % cell).to(like.dtype).view(-1, *[1] * (-1 - axis)) / cell
            before, after = (shares.index_select(axis, offset // cell + end) for end in (0, 1))
            shares = before.lerp_(after, way)
        return shares

    def _around(self, box: list[range]) -> np.ndarray:
        pairs = zip(box, self._cell, strict=True)
        nodes = (slice(pixels[0] // cell, pixels[-1] // cell + 2) for pixels, cell in pairs)
        return self._levels[(slice(None), *nodes)]


def _nodes(spatial_shape: Shape, cell: Shape) -> Shape:
    return tuple((length - 1) // size + 2 for length, size in zip(spatial_shape, cell, strict=True))
