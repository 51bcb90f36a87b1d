"""Runs another back end on the windows of a slab, and trades halos with the neighbouring ranks."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchpdhg._core.backend import Backend, Block
from torchpdhg._core.state import Point, Steps
from torchpdhg._images.slabs.denoising import SlabDenoising
from torchpdhg._images.slabs.partition import Window
from torchpdhg._images.slabs.store import planes_of
from torchpdhg._images.slabs.tgv import SlabTGV
from torchpdhg._solver.backends import select_backend
from torchpdhg._solver.iteration import TorchBackend
from torchpdhg._tensors import split_blocks, to_host, zeros

_SEAM_PIECE = 3  # slices
_SIGNED = ("fidelity", "variation", "coupling", "bound", "objective", "g_gap", "penalty")


class Slabs(TorchBackend):
    """The iterates are those of the undivided problem. They live in the structure's store."""

    def __init__(self, structure: SlabDenoising | SlabTGV, name: str) -> None:
        super().__init__(structure)
        self._slabs, self._requested = structure, name
        self._store, self._ranks = structure.slab.store, structure.slab.ranks
        self._partition = structure.slab.partition
        self._windows = self._partition.windows()
        self._resident: Backend | None = None
        with self._ranks.together():
            if self._windows and self._partition.visit is None:
                self._resident = self._backend(self._windows[0].low, self._windows[0].high)
            first = min(self._partition.own.start, self._partition.slices - 1)
            self.name = (self._resident or self._backend(first, first + 1)).name

    def advance(self, z: Point, block: Block) -> None:
        assert block.anchor is None, "a slab keeps no anchor"
        assert block.mean is None, "a slab keeps no mean"
        undivided = self._ranks.count == 1 and self._resident is not None
        rounds = 1 if undivided else math.ceil(len(block.relaxation) / self._partition.halo)
        for relaxation in np.array_split(block.relaxation, rounds):
            part = replace(block, relaxation=relaxation)
            if self._resident is None:
                self._visit(part)
            else:
                self._resident.advance(z, part)
            self._exchange()

    @np.errstate(invalid="ignore")  # A check without a bound has −∞ in that column.
    def sums(self, point: Point, steps: Steps, active: np.ndarray) -> Tensor:
        """Add up the windows, less the overlap of each with the one before.

        An overlap has the false top of one window and the false bottom of the other. So it takes
        away the terms at both false borders, along with those that were counted twice.
        """

        def measure(low: int, high: int, backend: Backend | None = None) -> np.ndarray:
            values = point if backend else self._store.read(low, high)
            return to_host((backend or self._backend(low, high)).sums(values, steps, active))

        columns = np.array(self._slabs.columns)
        table = most = np.zeros((self.batch.size, len(columns)))
        # A term needs only the next slices, so the disk is spared the rest of a halo.
        cut = self._partition if self._resident else replace(self._partition, halo=1)
        for low, start, _, high in cut.windows():
            window = measure(low, high, self._resident)
            table, most = table + window, np.maximum(most, window)
            if start > 0:
                # In pieces, by the same argument, so that their copies stay small.
                end = min(start + cut.halo, cut.slices)
                for first in range(low, max(end - 2, low + 1), _SEAM_PIECE - 2):
                    table -= measure(first, min(first + _SEAM_PIECE, end))
                    table += measure(first, first + 2) if first > low else 0
        table = np.where(columns == "reach", self._ranks.max(most), self._ranks.sum(table))
        # Rounding may leave a sum of squares just below zero.
        return torch.from_numpy(np.where(np.isin(columns, _SIGNED), table, table.clip(min=0)))

    def _backend(self, low: int, high: int) -> Backend:
        return select_backend(self._slabs.window(low, high), self._requested)

    def _visit(self, block: Block) -> None:
        """Update the windows in turn, each from the values that all of them began with."""
        overlap = None
        for window in self._windows:
            z = self._store.read(window.low, window.high)
            if overlap is not None:
                updated = self._part(z, window, window.low, window.start)
                for part, old in zip(updated, overlap, strict=True):
                    part.copy_(old)
            next_low = max(window.stop - self._partition.halo, 0)
            overlap = self._part(z, window, next_low, window.stop).copy()
            self._backend(window.low, window.high).advance(z, block)
            self._store.write(window.start, self._part(z, window, window.start, window.stop))
            del z

    def _part(self, z: Point, window: Window, low: int, high: int) -> Point:
        between = self._slabs.slab.volume.between
        return Point(*(between(part, low - window.low, high - window.low) for part in z))

    def _exchange(self) -> None:
        """Send each neighbour the slices of its halo and fill this rank's, in bounded messages."""
        (low, start, stop, high), rank = self._partition.extent, self._ranks.index
        # For each neighbour: the first slice to send, the first to receive, and how many.
        borders = {
            rank - 1: (start, low, start - low),
            rank + 1: (2 * stop - high, stop, high - stop),
        }
        thickness = max(self._partition.chunk // planes_of(self._slabs.problem), 1)
        for done in range(0, self._partition.halo, thickness):
            messages, shapes = {}, {}
            for peer, (first, _, count) in borders.items():
                if count > done:
                    x, y = self._store.read(first + done, first + min(done + thickness, count))
                    shapes[peer] = [tuple(x.shape), tuple(y.shape)]
                    message = zeros((x.numel() + y.numel(),), y.dtype, y.device)
                    messages[peer] = torch.cat([x.flatten(), y.flatten()], out=message)
            for peer, message in self._ranks.swap(messages).items():
                parts = split_blocks(message, shapes[peer])
                self._store.write(borders[peer][1] + done, Point(*parts))
