"""One iteration on one row of pixels: the dual and the primal update, in place."""

from typing import Any

from torchpdhg._images.kernels.arguments import Coupling
from torchpdhg._images.kernels.regularizers import COLUMN, Link
from torchpdhg._images.kernels.update import Update
from torchpdhg._images.sweep.arguments import Schedule
from torchpdhg._images.sweep.pixels import RowPixels
from torchpdhg._llvm.arrays import Array, Chunk
from torchpdhg._llvm.control import when
from torchpdhg._llvm.pipeline import pipelined
from torchpdhg._llvm.target import lanes
from torchpdhg._llvm.values import Value
from torchpdhg._tracing.symbols import Symbol


class Row(Update):
    """A row in all channels and planes, and the iteration that has come to it.

    Args:
        earlier: 2ŷ − y at the previous slice and the previous row.
        is_own: It is not in a halo, whose results are left to the thread that owns it.
    """

    _pixels: RowPixels

    def __init__(
        self,
        pixels: RowPixels,
        earlier: list[Array],
        is_own: Value,
        coupling: Coupling,
        schedule: Schedule,
        iteration: Value,
    ) -> None:
        super().__init__(pixels, coupling, schedule.relaxation[iteration])
        self._earlier, self._is_own, self._schedule = earlier, is_own, schedule
        self._age = schedule.age[pixels.place.sample] + iteration

    def update(self) -> None:
        p, stages = self._pixels, list[Any]()
        if p.model.channels.count == 1:
            stages += [
                lambda chunk, _: self._totals(chunk),
                lambda chunk, found: (found[0], self._factors(found[1], chunk)),
                lambda chunk, found: self._ascend(found[0], found[1], 0, chunk),
                lambda chunk, moves: self._descend(moves, 0, chunk),
            ]
        else:  # Several channels give the CPU enough to do, and too many values to carry along.
            stages += [
                lambda chunk, _: self._totals(chunk)[1],
                lambda chunk, totals: self._factors(totals, chunk),
                self._update_channels,
            ]
        pipelined(p.rows.x.shape[-1], lanes(p.dtype), stages)

    def _update_channels(self, chunk: Chunk, factors: list[Any]) -> None:
        for channel in self._pixels.channels():
            moves = self._ascend(self._ascent(channel, chunk), factors, channel, chunk)
            self._descend(moves, channel, chunk)

    def _behind(self, channel: Any, at: Chunk, link: Link, here: Any) -> Symbol:
        """Leave these pixels' values for the next ones along the axis, and take the last ones'."""
        if link.axis != COLUMN:
            return self._earlier[link.axis].exchange((channel, link.source, at.whole), here)
        return self._pixels.left_of(here, channel, link)

    def _leave(self, moved: Symbol, channel: Any, at: Chunk) -> None:
        with when(self._is_own):
            super()._leave(moved, channel, at)

    def _commit(self, part: int, index: Any, new: Symbol, averaged: Symbol) -> None:
        place, anchor, mean = self._pixels.place, self._schedule.anchor, self._schedule.mean
        if anchor is not None:
            new += (place.of(anchor[part])[index] - new) * (1.0 / (self._age + 2))
        self._pixels.rows[part][index] = new
        if mean is not None:
            with when(self._is_own):
                means = place.of(mean[part])
                means[index] += (averaged - means[index]) * (1.0 / (self._age + 1))
