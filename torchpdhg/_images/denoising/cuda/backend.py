"""The fused CUDA back end for denoising: it queues the kernels, and never waits for them."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpdhg._core.backend import Block
from torchpdhg._core.state import Point, Steps
from torchpdhg._images.denoising.cuda.step import iterate
from torchpdhg._images.denoising.cuda.sums import certify
from torchpdhg._images.denoising.cuda.tiles import Sample, count_tiles
from torchpdhg._images.denoising.in_memory import Denoising
from torchpdhg._images.denoising.rules import Sums
from torchpdhg._solver.iteration import TorchBackend

_MAX_PROGRAMS = 2**31 - 1  # CUDA's limit on the first axis of a launch grid


class FusedDenoising(TorchBackend):
    """Takes one launch for an iteration, and a second copy of the state."""

    name = "triton"

    def __init__(self, structure: Denoising) -> None:
        super().__init__(structure)
        self._denoising = structure
        self._volume_shape = (1, *structure.spatial_shape)[-3:]
        self._tiles = count_tiles(*self._volume_shape)
        self._constants = dict(
            CHANNELS=structure.channels,
            DIMS=len(structure.spatial_shape),
            QUADRATIC=structure.quadratic,
            LAM_MAP=structure.lam.map is not None,
            WEIGHT_MAP=structure.weight.map is not None,
            # With two pixels for each thread, a loop over channels runs out of registers.
            num_warps=8 if structure.channels == 1 else 16,
        )

    def advance(self, z: Point, block: Block) -> None:
        # An absent anchor or mean is never touched, so any pointer stands in for it.
        extras = (*(block.anchor or z), *(block.mean or z))
        if not _contiguous(*z, *extras):
            super().advance(z, block)
            return
        samples = self._table(block.steps, block.active, block.age)
        table, relaxations = self._upload(samples, block.relaxation)
        flags = int(block.anchor is not None), int(block.mean is not None)
        launches, tiny = self._launches(table), torch.finfo(z.x.dtype).tiny
        source, target = z, self._spare
        if len(relaxations) % 2:
            # The last launch must write to z, where the samples that are not active are.
            for spare, part in zip(self._spare, z, strict=True):
                spare.copy_(part)
            source, target = target, source
        with torch.cuda.device_of(z.x):
            for k in range(len(relaxations)):
                arguments = (*source, *target, *extras, *flags, relaxations, k)
                for grid, objective in launches:
                    iterate[grid](*arguments, *objective, TINY=tiny, **self._constants)
                source, target = target, source

    def sums(self, point: Point, steps: Steps, active: np.ndarray) -> Tensor:
        if not _contiguous(*point):
            return super().sums(point, steps, active)
        shape = (self.batch.size, len(Sums._fields), self._tiles)
        partial_sums = point.x.new_zeros(shape, dtype=torch.float64)
        (table,) = self._upload(self._table(steps, active, np.zeros(self.batch.size)))
        with torch.cuda.device_of(point.x):
            for grid, objective in self._launches(table):
                certify[grid](*point, partial_sums, self._tiles, *objective, **self._constants)
        return torch.cat([partial_sums[:, :-1].sum(2), partial_sums[:, -1:].amax(2)], dim=1)

    @cached_property
    def _spare(self) -> Point:
        data = self._denoising.data
        return Point(torch.empty_like(data), data.new_empty(self.problem.dual_shape))

    @cached_property
    def _objective(self) -> tuple[Any, ...]:
        """The arguments that both kernels take after the table of samples."""
        s = self._denoising
        maps = (s.data if factor.map is None else factor.map for factor in (s.lam, s.weight))
        (inverse_spacing,) = self._upload(1 / np.array((1.0, *s.spacing)[-3:]))
        return s.data, *maps, inverse_spacing, *self._volume_shape

    def _table(self, steps: Steps, active: np.ndarray, age: np.ndarray) -> np.ndarray:
        s, numbers = self._denoising, np.arange(self.batch.size)
        columns = Sample(
            numbers, steps.tau, steps.sigma, age, s.lam.scale, s.weight.scale, *s.value_range
        )
        return np.column_stack(columns)[active]

    def _launches(self, table: Tensor) -> list[tuple[tuple[int], tuple[Any, ...]]]:
        """Return the grid and the last arguments of each launch: one, but for a vast batch."""
        parts = table.split(_MAX_PROGRAMS // self._tiles)
        return [
            ((len(part) * self._tiles,), (part, *self._objective)) for part in parts if len(part)
        ]

    def _upload(self, *arrays: np.ndarray) -> list[Tensor]:
        """Queue one copy of all the arrays to the device, in float64."""
        packed = torch.from_numpy(np.concatenate(arrays, axis=None, dtype=np.float64))
        if self.problem.device.type == "cuda":
            # From pageable memory, a copy may wait for the kernels that are queued before it.
            packed = packed.pin_memory().to(self.problem.device, non_blocking=True)
        pieces = packed.split([array.size for array in arrays])
        return [piece.view(array.shape) for piece, array in zip(pieces, arrays, strict=True)]


def _contiguous(*tensors: Tensor) -> bool:
    """The kernels see bare pointers, and would silently misread any other layout."""
    return all(tensor.is_contiguous() for tensor in tensors)
