"""One iteration on one row of pixels: the dual and the primal update, in place."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from torchpdhg._images.sweep.arguments import Coupling, Schedule
from torchpdhg._images.sweep.pixels import Pixels
from torchpdhg._images.sweep.regularizers import COLUMN, Link
from torchpdhg._llvm.arrays import Array, Chunk, chunks
from torchpdhg._llvm.control import Variable, when
from torchpdhg._llvm.target import lanes
from torchpdhg._llvm.values import Value, shift


@dataclass
class Row:
    """A row in all channels and planes, and the iteration that has come to it."""

    pixels: Pixels
    y: Array
    behind: list[Array]  # 2ŷ − y at the previous slice and the previous row
    is_own: Value  # not a halo, whose results are left to the thread that owns it
    coupling: Coupling
    schedule: Schedule
    iteration: Value

    def update(self) -> None:
        p, schedule = self.pixels, self.schedule
        self._relaxation = schedule.relaxation[self.iteration]
        self._age = schedule.age[p.place.sample] + self.iteration
        self._sources, width = p.model.penalty.sources, lanes(p.dtype)
        self._left = Array.on_stack(p.model.channels.count * self._sources, width, p.dtype)
        for channel in p.channels():
            for source in range(self._sources):
                self._left[channel * self._sources + source, Chunk(0, width)] = 0
        for chunk in chunks(p.x.shape[-1], width):
            proxes = self._dual_proxes(chunk)
            for channel in p.channels():
                self._descend(self._ascend(proxes, channel, chunk), channel, chunk)

    def _ascent(self, channel: Any, chunk: Chunk) -> tuple[list[Value], list[Value]]:
        """Return y and y + σAx."""
        y = [self.y[channel, plane, chunk] for plane in range(self.pixels.model.penalty.targets)]
        return y, self.pixels.forward(y, self.pixels.sigma, channel, chunk)

    def _dual_proxes(self, chunk: Chunk) -> list[Any]:
        """Return the prox of each plane of y, which depends on all channels."""
        p, groups = self.pixels, self.pixels.model.penalty.groups
        squares = [Variable(p.least_square(chunk)) for _ in groups]
        for channel in p.channels():
            ascent = self._ascent(channel, chunk)[1]
            for group, square in zip(groups, squares, strict=True):
                for plane in group:
                    square.value += ascent[plane] * ascent[plane]
        pairs, weight = zip(groups, squares, strict=True), p.weight(chunk)
        proxes = {group: p.dual_prox(group, square.value, weight) for group, square in pairs}
        return [proxes[group] for group in groups for _ in group]

    def _ascend(self, proxes: list[Any], channel: Any, chunk: Chunk) -> list[Value]:
        """Update y, and return 2ŷ − y."""
        reflected = []
        for plane, (old, ascent) in enumerate(zip(*self._ascent(channel, chunk), strict=True)):
            new = proxes[plane](ascent)
            move = new - old
            self._commit(self.y, 1, (channel, plane, chunk), old + self._relaxation * move, new)
            reflected.append(new + move)
        return reflected

    def _descend(self, reflected: list[Value], channel: Any, chunk: Chunk) -> None:
        p, (gradient, target) = self.pixels, self.coupling
        olds = [p.x[channel, plane, chunk] for plane in range(self._sources)]
        # The moves are added up first: in float32, the gap stalls at about the rounding of x.
        moves: list[Any] = [-0.0] * len(olds)
        if gradient is not None:
            moves[0] = -p.tau[0] * p.place.of(gradient)[channel, chunk]
        behind = partial(self._exchange, channel, chunk)
        moves = p.adjoint(moves, [-tau for tau in p.tau], reflected, behind, chunk)
        for plane, (old, move) in enumerate(zip(olds, moves, strict=True)):
            new = old + move
            if plane == 0 and target is not None:
                with when(self.is_own):
                    p.place.of(target)[channel, chunk] = new
                continue
            new = new if plane else p.primal_prox(new, channel, chunk)
            # In this form a plain iteration leaves a pixel exactly at its datum or its bound.
            relaxed = new + (self._relaxation - 1) * (new - old)
            self._commit(p.x, 0, (channel, plane, chunk), relaxed, old)

    def _exchange(self, channel: Any, chunk: Chunk, link: Link, here: Value) -> Value:
        """Leave these pixels' values for the next ones along an axis, and take the last ones'."""
        if link.axis != COLUMN:
            return self.behind[link.axis].exchange((channel, link.source, chunk.whole), here)
        slot = channel * self._sources + link.source, Chunk(0, chunk.lanes)
        return shift(self._left.exchange(slot, here), here)

    def _commit(self, rows: Array, part: int, index: Any, new: Value, averaged: Value) -> None:
        """Write to x or y, which `part` counts, and serve the method's anchor and mean."""
        place, anchor, mean = self.pixels.place, self.schedule.anchor, self.schedule.mean
        if anchor is not None:
            new += (place.of(anchor[part])[index] - new) * (1.0 / (self._age + 2))
        rows[index] = new
        if mean is not None:
            with when(self.is_own):
                means = place.of(mean[part])
                means[index] += (averaged - means[index]) * (1.0 / (self._age + 1))
