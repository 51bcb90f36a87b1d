"""How an image lies on the grid that a kernel works on."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpdhg._images.problem import ImageProblem
from torchpdhg._llvm.arrays import Array
from torchpdhg._llvm.control import span
from torchpdhg._llvm.kernel import Turn
from torchpdhg._llvm.stages import share
from torchpdhg._tensors import Shape
from torchpdhg.operators._stencil import Padding

Indices = Sequence[np.ndarray]  # the image's row and column at each of a grid's, or −1 for zero


class Layout(NamedTuple):
    """One axis of `Indices`. To take an image off the grid, add the copies to their originals."""

    index: Any
    place: Any  # of each of the image's entries on the grid
    copies: Any  # (count, 2): each further place, and the entry there
    is_run: Any  # One if the places follow each other, so that vectors can move them.

    @classmethod
    def of(cls, index: np.ndarray) -> "Layout":
        entries, held = np.arange(index.max() + 1), np.flatnonzero(index >= 0)
        firsts = np.flatnonzero(index == 0).tolist()
        runs = [j for j in firsts if np.array_equal(index[j : j + len(entries)], entries)]
        place = runs[0] + entries if runs else held[np.unique(index[held], return_index=True)[1]]
        others = held[place[index[held]] != held]
        copies = np.column_stack([others, index[others]])
        return cls(np.ascontiguousarray(index), place, copies, int(bool(runs)))

    def each_copy(self) -> Iterator[tuple[Any, Any]]:
        """Within a kernel, loop over the place of each copy and that of its original."""
        for k in span(self.copies.shape[0]):
            yield self.copies[k, 0], self.place[self.copies[k, 1]]


def extended(size: Shape, margins: Sequence[tuple[int, int]], boundary: str) -> Indices:
    """Lay an image out with margins (before, after) along each axis."""
    padding, cpu = Padding(margins, boundary), torch.device("cpu")
    return [
        padding.sources(n, margin, cpu).numpy() for n, margin in zip(size, margins, strict=True)
    ]


def is_evenly_spaced(problem: ImageProblem) -> bool:
    """Whether `planes_of` can view the image. It cannot if fields lie between volumes' channels."""
    grid = problem.task.grid
    return not (problem.variable.fields and grid.spatial_dims == 3 and grid.channel_shape)


def planes_of(x: Tensor, samples: int) -> np.ndarray:
    """View pictures with the axes (sample, channel, row, column)."""
    return x.view(samples, -1, *x.shape[-2:]).numpy()


class Piece(NamedTuple):
    """A run of rows, or of other parts, of one picture."""

    number: Any  # of the picture, among those of the listed samples
    at: tuple[Any, Any]  # its sample and channel
    start: Any
    stop: Any


def pieces(turn: Turn, samples: Array, planes: Array, length: Any) -> Iterator[Piece]:
    """Within a kernel, loop over this thread's share of pictures that have so many parts each."""
    channels = planes.shape[1]
    for number, start, stop in share(turn, samples.shape[0] * channels, length):
        yield Piece(number, (samples[number // channels], number % channels), start, stop)
