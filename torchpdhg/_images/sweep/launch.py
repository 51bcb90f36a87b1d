"""Shares the slices of a problem out among threads."""

import math
import operator
from collections.abc import Sequence
from functools import cache, cached_property
from typing import Any

import numpy as np
from torch import Tensor

from torchpdhg._core.backend import Block
from torchpdhg._core.state import Point
from torchpdhg._images.kernels.arguments import Coupling, Model, Pair, StepSizes
from torchpdhg._images.kernels.launcher import Launcher
from torchpdhg._images.problem import ImageProblem
from torchpdhg._images.sweep.arguments import Schedule, Workspace
from torchpdhg._images.sweep.order import copy_halos, sweep
from torchpdhg._images.sweep.sums import measure, reduced
from torchpdhg._llvm.kernel import Packed, Stage
from torchpdhg._llvm.stages import run, threads_for
from torchpdhg._llvm.target import cache_bytes, padded
from torchpdhg._tensors import aligned_zeros

# Work is counted in updates of one entry of x.
_WORK_PER_CALL = 2**28  # Python sees Ctrl-C only between calls.
_SUMS_WORK = 8  # per entry
_MIN_BAND = 8  # slices
_HALO_SHARE = 16  # A wide band is this many times as thick as the halo slices beside it.
_CACHE_SHARE = 0.6  # of the second cache, for the iterations in flight
_MIN_DEPTH, _MAX_DEPTH = 5, 10  # More read memory less often, but crowd the cache.
# A picture of this size stays in the last cache. It gets as many iterations as fit in the first.
_SMALL_BYTES = 6_000_000
_packed = cache(Packed)


class Sweep(Launcher):
    """Gives the same bits on any number of threads."""

    name = "numba"

    def __init__(self, problem: ImageProblem) -> None:
        super().__init__(problem)
        self._last_workspace: tuple[Any, Packed[Workspace]] | None = None
        self._last_point: tuple[Point, Packed[Pair]] | None = None

    def array(self, values: Tensor | np.ndarray) -> np.ndarray:
        return values.numpy() if isinstance(values, Tensor) else values

    def threads(self, samples: int, work: float) -> int:
        """Return how many threads repay their start, if each entry takes so many updates."""
        images = samples * self._sets
        entries = images * self.model.channels.count * self.model.penalty.sources
        bands = max(images * self._volume[0] // _MIN_BAND, images, 1)
        return min(threads_for(entries * math.prod(self._volume) * work), bands)

    def advance(self, z: Point, block: Block, sizes: StepSizes, model: Model | None = None) -> None:
        total, images = len(block.relaxation), len(sizes.samples) * self._sets
        if not images:
            return
        parts = self.threads(len(sizes.samples), total)
        band = max(images * self._volume[0] // parts, 1)
        longest = max(_WORK_PER_CALL // (band * self._slice_size), 1)
        per_round = min(total, longest)
        if images % parts:
            thickness = max(min(band, self._volume[0]) // _HALO_SHARE, 1)
            per_round = min(
                per_round, -(-thickness // self._depth) * self._depth, max(band // 4, 1)
            )
        stages = self.stages(z, block, sizes, Coupling(), parts, per_round, model)
        rounds, at_once = range(-(-total // per_round)), longest // per_round
        for first in rounds[::at_once]:
            run(stages, parts, rounds[first : first + at_once])

    def stages(
        self,
        z: Point,
        block: Block,
        sizes: StepSizes,
        coupling: Coupling,
        parts: int,
        per_round: int = 1,
        model: Model | None = None,
    ) -> list[Stage]:
        """Return what runs so many of a block's iterations in each round."""
        is_cut = len(sizes.samples) * self._sets % parts > 0
        work = self._workspace(parts, min(per_round, self._depth), per_round * is_cut)
        anchor, mean = (point and self.pair(point) for point in (block.anchor, block.mean))
        pair, age = self._state(z), np.ascontiguousarray(block.age, np.int64)
        schedule = Schedule(np.ascontiguousarray(block.relaxation), per_round, age, anchor, mean)
        copies = zip(pair.value, work.value.halo, strict=True) if is_cut else ()
        return [
            *(copy_halos(sizes.samples, *arrays) for arrays in copies),
            sweep(model or self._model, pair, sizes, coupling, schedule, work),
        ]

    def sums(
        self,
        point: Point,
        sizes: StepSizes,
        columns: tuple[str, ...],
        limits: Sequence[np.ndarray] | None,
        coupling: Coupling = Coupling(),  # noqa: B008
    ) -> np.ndarray:
        table = np.zeros((len(sizes.tau), self._sets, self._volume[0], len(columns)))
        ends = limits and tuple(np.ascontiguousarray(end, float) for end in limits)
        stage = measure(
            self._model, self._state(point), sizes, coupling, ends, _packed(columns), table
        )
        run([stage], self.threads(len(sizes.samples), _SUMS_WORK))
        return reduced(table, columns)

    @cached_property
    def _model(self) -> Packed[Model]:
        return Packed(self.model)

    @cached_property
    def _slice_size(self) -> int:
        return self.model.channels.count * self.model.penalty.sources * math.prod(self._volume[1:])

    @cached_property
    def _row_bytes(self) -> int:
        penalty, width = self.model.penalty, self._volume[2]
        arrays = self.model.channels.count * (2 * penalty.sources + penalty.targets + 1)
        if self.model.tangent is not None:
            arrays += self.model.channels.count * penalty.targets + len(penalty.groups)
        return arrays * width * np.dtype(self._dtype).itemsize

    @cached_property
    def _depth(self) -> int:
        slices, rows, _ = self._volume
        if rows == 1 and slices * self._row_bytes <= _SMALL_BYTES:
            return min(max(cache_bytes(1) // self._row_bytes, 2), _MAX_DEPTH)
        return min(max(self._rows_in_cache // rows, _MIN_DEPTH), _MAX_DEPTH)

    @cached_property
    def _rows_in_cache(self) -> int:
        return int(_CACHE_SHARE * cache_bytes(2)) // self._row_bytes

    def _workspace(self, parts: int, depth: int, halo: int) -> Packed[Workspace]:
        if self._last_workspace is None or self._last_workspace[0] != (parts, depth, halo):
            (slices, rows, width), penalty = self._volume, self.model.penalty
            channels, dims = self.model.channels.count, self._problem.task.grid.spatial_dims
            halos = (
                aligned_zeros((parts, channels, planes, 2 * halo, rows, width), self._dtype)
                for planes in (penalty.sources, penalty.targets)
            )
            line = channels, penalty.sources, padded(width, self._dtype)
            above, before = (
                aligned_zeros((parts, depth, count, *line), self._dtype)
                for count in (rows * (dims > 1), slices * (dims > 2))
            )
            strip = max(self._rows_in_cache // depth, depth)
            work = Workspace(Pair(*halos), above, before, strip)
            self._last_workspace = (parts, depth, halo), Packed(work)
        return self._last_workspace[1]

    def _state(self, z: Point) -> Packed[Pair]:
        if self._last_point is None or not all(map(operator.is_, z, self._last_point[0])):
            self._last_point = z, Packed(self.pair(z))
        return self._last_point[1]
