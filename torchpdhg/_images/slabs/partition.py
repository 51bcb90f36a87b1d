"""Which slices each rank owns, and in what pieces it visits them."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from torchpdhg._mapped import SPAN

# A deeper halo means fewer messages, or passes over the disk, and more slices computed twice.
_RESIDENT_HALO, _DEEPEST_HALO = 5, 20
_RESIDENT_SLICES_PER_HALO, _VISITED_SLICES_PER_HALO = 40, 4
_COPY_BYTES = 2**20  # large enough to hide Python's time, and small beside any cap


class Window(NamedTuple):
    """The slices [start, stop) to update, inside the slices [low, high) that this needs."""

    low: int
    start: int
    stop: int
    high: int


class Footprint(NamedTuple):
    """What decides how much memory a slice takes."""

    slice_bytes: int  # of one slice of the image
    planes: int  # of x and y together, each as large as the image
    masked: bool
    fixed_bytes: int = 0  # what does not depend on the slices held

    def state(self, slices: int) -> int:
        """Count the data, x, y and the weights."""
        return slices * (1 + self.planes + self.masked) * self.slice_bytes

    def resident(self, slices: int, halo: int) -> int:
        """Count the state, the temporaries of reading it, the kernels' workspace, and a seam."""
        arrays = 1 + self.planes + 2 * self.masked
        workspace = 1.6 + self.planes / 4
        count = slices * (arrays + workspace) + 2 * halo * (arrays + 1)
        return math.ceil(count * self.slice_bytes) + 2 * SPAN + self.fixed_bytes


def slab_of(rank: int, ranks: int, slices: int) -> range:
    """Share slices out evenly; ranks past the number of slices get none."""
    working = max(min(ranks, slices), 1)
    return range(min(slices * rank // working, slices), min(slices * (rank + 1) // working, slices))


@dataclass(frozen=True)
class Partition:
    """A window can run `halo` iterations before its false borders reach the slices it updates."""

    slices: int
    own: range
    halo: int
    visit: int | None  # slices updated per visit if the state is on disk
    chunk: int  # slices that a plain copy moves at a time

    @property
    def extent(self) -> Window:
        """This rank's slab, and the halo that it keeps around it."""
        return self._around(self.own.start, self.own.stop)

    def windows(self) -> list[Window]:
        return [self._around(*piece) for piece in pieces(self.own, self.visit or self.slices)]

    def chunks(self, slices: range) -> list[tuple[int, int]]:
        return pieces(slices, self.chunk)

    def _around(self, start: int, stop: int) -> Window:
        halo = self.halo if stop > start else 0
        return Window(max(start - halo, 0), start, stop, min(stop + halo, self.slices))


def pieces(slices: range, thickness: int) -> list[tuple[int, int]]:
    return [(start, min(start + thickness, slices.stop)) for start in slices[::thickness]]


def chunk_for(slice_bytes: int, budget: int | None) -> int:
    return max(min(_COPY_BYTES, (budget or 2**62) // 16) // slice_bytes, 1)


def partition(
    slices: int, rank: int, ranks: int, footprint: Footprint, budget: int | None
) -> Partition | None:
    """Choose the same halo on every rank. Return None if not even one slice fits the budget."""
    own, chunk = slab_of(rank, ranks, slices), chunk_for(footprint.slice_bytes, budget)
    # No deeper than the thinnest slab, so that only neighbours talk.
    thinnest, thickest = max(slices // ranks, 1), math.ceil(slices / ranks)
    deepest = min(thinnest, _DEEPEST_HALO)
    halo = min(max(thinnest // _RESIDENT_SLICES_PER_HALO, _RESIDENT_HALO), deepest)
    if budget is None or footprint.resident(min(thickest + 2 * halo, slices), halo) <= budget:
        return Partition(slices, own, halo, None, chunk)
    for thickness in range(thickest + 2 * deepest, 2, -1):
        halo = min(max(thickness // _VISITED_SLICES_PER_HALO, 1), deepest)
        if footprint.resident(thickness, halo) <= budget:
            return Partition(slices, own, halo, thickness - 2 * halo, chunk)
    return None
