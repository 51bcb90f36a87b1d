"""One iteration on one row of pixels: the dual and the primal update, in place."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from torchpdhg._images.sweep.arguments import Coupling, Schedule
from torchpdhg._images.sweep.pixels import Pixels
from torchpdhg._images.sweep.projection import LinearisedProjection, Projection
from torchpdhg._images.sweep.regularizers import COLUMN, Link
from torchpdhg._llvm.arrays import Array, Chunk
from torchpdhg._llvm.control import Variable, when
from torchpdhg._llvm.pipeline import pipelined
from torchpdhg._llvm.target import lanes
from torchpdhg._llvm.values import Value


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
        self._projection = (Projection if p.model.tangent is None else LinearisedProjection)(p)
        # Several channels give the CPU enough to do, and too many values to carry along.
        self._carries = p.model.channels.count == 1
        last = [self._ascend, self._descend] if self._carries else [self._update_channels]
        pipelined(p.x.shape[-1], width, [self._measure, self._project, *last])

    def _duals(self, channel: Any, chunk: Chunk) -> list[Value]:
        return [self.y[channel, plane, chunk] for plane in range(self.pixels.model.penalty.targets)]

    def _ascent(self, channel: Any, chunk: Chunk) -> list[Value]:
        """Return y + σAx."""
        return self.pixels.forward(self._duals(channel, chunk), self.pixels.sigma, channel, chunk)

    def _measure(self, chunk: Chunk, _: None) -> Any:
        """Return y + σAx if it is carried along, and the projection's sum over each group."""
        p, groups = self.pixels, self.pixels.model.penalty.groups
        totals = [Variable(self._projection.first(chunk)) for _ in groups]
        for channel in p.channels():
            ascent = self._ascent(channel, chunk)
            for group, total in zip(groups, totals, strict=True):
                for plane in group:
                    total.value += self._projection.term(ascent[plane], channel, plane, chunk)
        return ascent if self._carries else None, [total.value for total in totals]

    def _project(self, chunk: Chunk, state: Any) -> Any:
        pairs = zip(self.pixels.model.penalty.groups, state[1], strict=True)
        return state[0], [self._projection.factors(group, total, chunk) for group, total in pairs]

    def _update_channels(self, chunk: Chunk, state: Any) -> None:
        for channel in self.pixels.channels():
            moves = self._ascend(chunk, (self._ascent(channel, chunk), state[1]), channel)
            self._descend(chunk, moves, channel)

    def _ascend(self, chunk: Chunk, state: Any, channel: Any = 0) -> list[Value]:
        """Update y, and return −τAᵀ(2ŷ − y)."""
        p, (ascent, all_factors), olds = self.pixels, state, self._duals(channel, chunk)
        reflected = []
        for group, factors in zip(p.model.penalty.groups, all_factors, strict=True):
            for plane in group:
                new = self._projection.apply(ascent[plane], factors, channel, plane, chunk)
                move = new - olds[plane]
                relaxed = olds[plane] + self._relaxation * move
                self._commit(self.y, 1, (channel, plane, chunk), relaxed, new)
                reflected.append(olds[plane] + 2 * move)
        # The moves are added up first: in float32, the gap stalls at about the rounding of x.
        moves: list[Any] = [-0.0] * self._sources
        if self.coupling.gradient is not None:
            moves[0] = -p.tau[0] * p.place.of(self.coupling.gradient)[channel, chunk]
        if p.model.tangent is not None:
            moves[0] += p.tau[0] * p.place.of(p.model.tangent.tilt)[channel, chunk]
        behind = partial(self._exchange, channel, chunk)
        return p.adjoint(moves, [-tau for tau in p.tau], reflected, behind, chunk)

    def _descend(self, chunk: Chunk, moves: list[Value], channel: Any = 0) -> None:
        p = self.pixels
        for plane, move in enumerate(moves):
            old = p.x[channel, plane, chunk]
            if plane == 0 and self.coupling.moved is not None:
                with when(self.is_own):
                    p.place.of(self.coupling.moved)[channel, chunk] = old + move
                continue
            new = old + move if plane else p.primal_prox(old + move, channel, chunk)
            # In this form a plain iteration leaves a pixel exactly at its datum or its bound.
            relaxed = new + (self._relaxation - 1) * (new - old)
            self._commit(p.x, 0, (channel, plane, chunk), relaxed, old)

    def _exchange(self, channel: Any, chunk: Chunk, link: Link, here: Value) -> Value:
        """Leave these pixels' values for the next ones along an axis, and take the last ones'."""
        if link.axis != COLUMN:
            return self.behind[link.axis].exchange((channel, link.source, chunk.whole), here)
        return self.pixels.left_of(here, channel, link)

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
