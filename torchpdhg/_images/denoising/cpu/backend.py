"""The fused CPU back end for denoising: it shares the slices out among threads."""

import math
from dataclasses import replace
from functools import lru_cache, partial
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from torchpdhg._core.backend import Block
from torchpdhg._core.state import Point, Steps
from torchpdhg._images.denoising.cpu.arguments import (
    Iterates,
    Objective,
    Schedule,
    Variant,
    Workspace,
)
from torchpdhg._images.denoising.cpu.sums import Query, sums_kernel
from torchpdhg._images.denoising.cpu.sweep import sweep_kernel
from torchpdhg._images.denoising.in_memory import Denoising
from torchpdhg._images.denoising.rules import Sums
from torchpdhg._numba.simd import LANES, padded
from torchpdhg._numba.threads import run_together
from torchpdhg._solver.iteration import TorchBackend
from torchpdhg._tensors import NUMPY_DTYPES, aligned_zeros

# Work is counted in updates of one pixel.
_WORK_PER_THREAD = 2**20  # Less is done as soon without another thread.
_WORK_PER_MEETING = 2**18  # the time in which threads stop, copy their halos and start again
_WORK_PER_CALL = 2**28  # Python sees Ctrl-C only between calls.
_SUMS_WORK = 8  # per pixel
_MIN_BAND = 8  # slices
_HALO_SHARE = 8  # A wide band is this many times as thick as the halo slices beside it.
_CACHE_BYTES = 600_000  # What the iterations in flight may occupy: most of a level-2 cache.
_MIN_DEPTH, _MAX_DEPTH = 5, 10  # More read memory less often, but crowd the cache.
# A picture that stays in the last cache needs few, whose rows then fit in a first cache of 48 kB.
# With one of 32 kB it gains only a few percent.
_SMALL_BYTES, _SMALL_DEPTH = 6_000_000, 3


class FusedDenoising(TorchBackend):
    """Gives the same bits on any number of threads."""

    name = "numba"

    def __init__(self, structure: Denoising) -> None:
        super().__init__(structure)
        self._dtype = NUMPY_DTYPES[self.problem.dtype]
        slices, *rows, width = structure.spatial_shape
        self._volume_shape = (slices, math.prod(rows), width)
        self._channels, self._directions = structure.channels, len(structure.spatial_shape)
        self._denoising = structure
        spacing = structure.spacing
        self._objective = Objective(
            self._primal(structure.data),
            structure.lam.scale,
            self._primal(structure.lam.map),
            structure.weight.scale,
            self._primal(structure.weight.map),
            1 / np.array([spacing[0], spacing[1], spacing[-1]]),
        )

    def enter(self, z: Point, steps: Steps, chosen: np.ndarray) -> None:
        # With σ = 0 and a ball that nothing reaches, an iteration is the primal step alone.
        huge = np.full(self.batch.size, math.sqrt(np.finfo(self._dtype).max))
        objective = self._objective._replace(weight=huge, weight_map=self._primal(None))
        still = replace(steps, sigma=np.zeros(self.batch.size))
        self._run(
            objective, z, Block(still, chosen, np.ones(1), np.zeros(self.batch.size, np.int64))
        )

    def advance(self, z: Point, block: Block) -> None:
        self._run(self._objective, z, block)

    def sums(self, point: Point, steps: Steps, active: np.ndarray) -> Tensor:
        x, y = self._primal(point.x), self._dual(point.y)
        query = Query(x, y, steps.tau, steps.sigma, *self._denoising.value_range)
        # One entry per slice, added in a fixed order, keeps the sums independent of the threads.
        table = np.zeros((self.batch.size, len(Sums._fields), self._volume_shape[0]))
        if active.any():
            shares = self._share_out(active, _SUMS_WORK)
            certify = sums_kernel(self._variant(self._objective))
            run_together(
                [partial(certify, self._objective, query, bands, table) for bands in shares]
            )
        columns = table.sum(axis=2)
        columns[:, -1] = table[:, -1].max(axis=1)
        return torch.from_numpy(columns)

    def _run(self, objective: Objective, z: Point, block: Block) -> None:
        if not block.active.any():
            return
        arrays = []
        for point in (z, block.anchor, block.mean):
            arrays += [self._primal(point and point.x), self._dual(point and point.y)]
        iterates, total = Iterates(*arrays), len(block.relaxation)
        shares = self._share_out(block.active, total)
        sweep = sweep_kernel(
            self._variant(objective, block.anchor is not None, block.mean is not None)
        )

        count = math.ceil(total / math.ceil(total / self._longest_call(shares, block.active)))
        for done in range(0, total, count):
            relaxation = block.relaxation[done : done + count]
            schedule = Schedule(block.steps.tau, block.steps.sigma, block.age + done, relaxation)
            # Every halo copy is taken before any thread writes.
            spaces = [self._workspace(iterates, bands, len(relaxation)) for bands in shares]
            run_together(
                [
                    partial(sweep, objective, iterates, schedule, bands, space)
                    for bands, space in zip(shares, spaces, strict=True)
                ]
            )

    def _longest_call(self, shares: list[np.ndarray], active: np.ndarray) -> int:
        """Return how many iterations the threads may run before they meet again."""
        slices, rows, width = self._volume_shape
        band = max(int(active.sum()) * slices // len(shares), 1)
        area = self._channels * rows * width
        longest = _WORK_PER_CALL // (band * area)
        if any(bands[0, 1] for bands in shares):
            # k iterations recompute k²/2 halo slices, which may cost as much as a meeting does.
            affordable = math.isqrt(2 * _WORK_PER_MEETING // area)
            longest = min(longest, max(band // _HALO_SHARE, min(affordable, band // 2)))
        return max(longest, 1)

    def _variant(self, objective: Objective, anchor: bool = False, mean: bool = False) -> Variant:
        maps = objective.lam_map.size > 0, objective.weight_map.size > 0
        kind = self._channels, self._directions == 3, self._denoising.quadratic
        return Variant(*kind, *maps, anchor, mean)

    def _share_out(self, active: np.ndarray, iterations: int) -> list[np.ndarray]:
        samples, slices = np.flatnonzero(active), self._volume_shape[0]
        work = len(samples) * self._channels * math.prod(self._volume_shape) * iterations
        wanted = max(len(samples) * slices // _MIN_BAND, len(samples))
        threads = max(min(torch.get_num_threads(), work // _WORK_PER_THREAD, wanted), 1)
        return _cut(tuple(samples.tolist()), slices, threads)

    def _workspace(self, z: Iterates, bands: np.ndarray, iterations: int) -> Workspace:
        channels, (slices, rows, width) = self._channels, self._volume_shape
        (first, start, _), (last, _, stop) = bands[0].tolist(), bands[-1].tolist()
        before, after = min(start, iterations), min(slices - stop, iterations)
        halos = []
        for array in z.x, z.y:
            thickness = 2 * iterations if before or after else 0
            halo = np.empty((*array.shape[1:-3], thickness, rows, width), self._dtype)
            if before:
                halo[..., iterations - before : iterations, :, :] = array[
                    first, ..., start - before : start, :, :
                ]
            if after:
                halo[..., iterations : iterations + after, :, :] = array[
                    last, ..., stop : stop + after, :, :
                ]
            halos.append(halo)
        row_bytes = (self._directions + 3) * z.x[0, :, 0, 0].nbytes
        depth = min(max(_CACHE_BYTES // (rows * row_bytes), _MIN_DEPTH), _MAX_DEPTH)
        if rows == 1 and slices * row_bytes <= _SMALL_BYTES:
            depth = _SMALL_DEPTH
        depth = min(depth, iterations)
        strip = max(_CACHE_BYTES // (depth * row_bytes), depth)
        in_flight = (depth, slices) if self._directions == 3 else (1, 1)
        return Workspace(
            halos[0],
            halos[1],
            aligned_zeros((depth, channels, rows, padded(width)), self._dtype),
            aligned_zeros((*in_flight, channels, padded(width) + LANES), self._dtype),
            strip,
        )

    def _primal(self, tensor: Tensor | None) -> np.ndarray:
        if tensor is None:
            return np.empty((0,) * 5, self._dtype)
        return tensor.numpy().reshape(self.batch.size, -1, *self._volume_shape)

    def _dual(self, tensor: Tensor | None) -> np.ndarray:
        if tensor is None:
            return np.empty((0,) * 6, self._dtype)
        return tensor.numpy().reshape(self.batch.size, -1, self._directions, *self._volume_shape)


@lru_cache(maxsize=32)
def _cut(samples: tuple[int, ...], slices: int, parts: int) -> list[np.ndarray]:
    """Cut the samples' slices, laid end to end, into equal runs of (sample, first, end) bands."""
    cuts = [len(samples) * slices * part // parts for part in range(parts + 1)]
    return [
        np.array(
            [
                (samples[i], max(start - i * slices, 0), min(stop - i * slices, slices))
                for i in range(start // slices, (stop - 1) // slices + 1)
            ]
        )
        for start, stop in pairwise(cuts)
    ]
