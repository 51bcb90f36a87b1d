"""Where a rank keeps x and y for its slab and halo: in memory, or in files."""

from typing import Any

import numpy as np
import torch

from torchpdhg._mapped import scratch_array, take, transfer
from torchpdhg._saddle.problem import Problem
from torchpdhg._saddle.slabs.volume import Volume
from torchpdhg._saddle.state import Point
from torchpdhg._tensors import NUMPY_DTYPES, Shape, computable, copy, gather, to_host, zeros


class Store:
    """Holds the slices `held` in memory. Its methods count slices as the whole volume does."""

    def __init__(self, problem: Problem, volume: Volume, held: range) -> None:
        self.held = held
        self._problem, self._volume = problem, volume
        self.point = self._allocate()

    def read(self, low: int, high: int) -> Point:
        """Return a contiguous copy, on the problem's device."""
        return Point(*(copy(self._between(part, low, high)) for part in self.point))

    def write(self, low: int, values: Point) -> None:
        high = low + values.x.shape[-self._volume.spatial_dims]
        for part, source in zip(self.point, values, strict=True):
            computable(self._between(part, low, high))[...] = computable(source.to(part.device))

    def dual_at(self, sample: int, indices: np.ndarray) -> np.ndarray:
        return gather(self.point.y.reshape(self._problem._batch.size, -1)[sample], indices)

    def _allocate(self) -> Point:
        dtype, device = self._problem.dtype, self._problem.device
        return Point(*(zeros(shape, dtype, device) for shape in self._shapes(len(self.held))))

    def _shapes(self, slices: int) -> list[Shape]:
        dims, wholes = (
            self._volume.spatial_dims,
            (self._problem.primal_shape, self._problem.dual_shape),
        )
        return [(*shape[:-dims], slices, *shape[len(shape) - dims + 1 :]) for shape in wholes]

    def _between(self, array: Any, low: int, high: int) -> Any:
        return self._volume.between(array, low - self.held.start, high - self.held.start)


class DiskStore(Store):
    """Holds them in nameless files in `folder`, and keeps none of their pages resident."""

    def __init__(self, problem: Problem, volume: Volume, held: range, folder: Any) -> None:
        self._folder = folder
        super().__init__(problem, volume, held)

    def read(self, low: int, high: int) -> Point:
        parts = [
            zeros(s, self._problem.dtype, torch.device("cpu")) for s in self._shapes(high - low)
        ]
        for part, array in zip(parts, self._arrays, strict=True):
            transfer(part.numpy(), self._between(array, low, high))
        return Point(*(part.to(self._problem.device) for part in parts))

    def write(self, low: int, values: Point) -> None:
        high = low + values.x.shape[-self._volume.spatial_dims]
        for array, source in zip(self._arrays, values, strict=True):
            transfer(self._between(array, low, high), to_host(source))

    def dual_at(self, sample: int, indices: np.ndarray) -> np.ndarray:
        return take(self._arrays[1].reshape(self._problem._batch.size, -1)[sample], indices)

    def _allocate(self) -> Point:
        dtype = NUMPY_DTYPES[self._problem.dtype]
        self._arrays = [scratch_array(s, dtype, self._folder) for s in self._shapes(len(self.held))]
        return Point(*map(torch.from_numpy, self._arrays))
