"""Where a rank keeps x and y for its slab and halo: in memory, or in files."""

import math
import tempfile
import weakref
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpdhg._core.problem import Problem
from torchpdhg._core.state import Point
from torchpdhg._images.problem import ImageProblem
from torchpdhg._images.slabs.volume import Volume
from torchpdhg._mapped import reserve, take
from torchpdhg._tensors import NUMPY_DTYPES, Shape, computable, gather, to_host, zeros


def planes_of(problem: ImageProblem) -> int:
    """Return how many times as large as the image x and y are together."""
    entries = math.prod(problem.primal_shape) + math.prod(problem.dual_shape)
    return entries // math.prod(problem.task.image_shape)


class Store:
    """Holds the slices `held` in memory. Its methods count slices as the whole volume does."""

    def __init__(self, problem: Problem, volume: Volume, held: range) -> None:
        self.held = held
        self._problem, self._volume = problem, volume
        self.point = self._allocate()

    def read(self, low: int, high: int) -> Point:
        """Return a contiguous copy, on the problem's device."""
        return self.view(low, high).copy()

    def view(self, low: int, high: int) -> Point:
        return Point(*(self._between(part, low, high) for part in self.point))

    def dual(self, low: int, high: int) -> Tensor:
        """Return y on the problem's device, without a copy if it is there already."""
        return self.view(low, high).y

    def write(self, low: int, values: Point) -> None:
        high = low + values.x.shape[-self._volume.spatial_dims]
        for part, source in zip(self.point, values, strict=True):
            computable(self._between(part, low, high))[...] = computable(source.to(part.device))

    def dual_at(self, sample: int, indices: np.ndarray) -> np.ndarray:
        return gather(self.point.y.reshape(self._volume.flat_shape[0], -1)[sample], indices)

    def _allocate(self) -> Point:
        dtype, device = self._problem.dtype, self._problem.device
        return Point(*(zeros(shape, dtype, device) for shape in self._shapes(len(self.held))))

    def _shapes(self, slices: int) -> list[Shape]:
        dims = self._volume.spatial_dims
        wholes = self._problem.primal_shape, self._problem.dual_shape
        return [(*shape[:-dims], slices, *shape[len(shape) - dims + 1 :]) for shape in wholes]

    def _between(self, array: Any, low: int, high: int) -> Any:
        return self._volume.between(array, low - self.held.start, high - self.held.start)


class DiskStore(Store):
    """Holds them in a nameless file in `folder`, which disappears with the process.

    Slices move by plain reads and writes: writing through a map costs a fault for every page.
    """

    def __init__(self, problem: Problem, volume: Volume, held: range, folder: Any) -> None:
        self._area, self._dtype = volume.flat_shape[-1], np.dtype(NUMPY_DTYPES[problem.dtype])
        self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._purpose = f"the solver's state in {folder or tempfile.gettempdir()}"
        super().__init__(problem, volume, held)

    def read(self, low: int, high: int) -> Point:
        parts = [
            zeros(s, self._problem.dtype, torch.device("cpu")) for s in self._shapes(high - low)
        ]
        for run in self._runs([part.numpy() for part in parts], low):
            self._file.readinto(run.data)
        return Point(*(part.to(self._problem.device) for part in parts))

    def dual(self, low: int, high: int) -> Tensor:
        return self.read(low, high).y

    def write(self, low: int, values: Point) -> None:
        for run in self._runs([to_host(part) for part in values], low):
            self._file.write(np.ascontiguousarray(run).data)
        self._file.flush()

    def dual_at(self, sample: int, indices: np.ndarray) -> np.ndarray:
        return take(self._dual.reshape(self._volume.flat_shape[0], -1)[sample], indices)

    def _runs(self, parts: list[np.ndarray], low: int) -> Iterator[np.ndarray]:
        """Yield each plane's slices, with the file at their place."""
        dims = self._volume.spatial_dims
        planes = (part[index] for part in parts for index in np.ndindex(part.shape[:-dims]))
        for number, plane in enumerate(planes):
            first = number * len(self.held) + low - self.held.start
            self._file.seek(first * self._area * self._dtype.itemsize)
            yield plane

    def _allocate(self) -> Point:
        if not self.held:
            return super()._allocate()
        shapes = self._shapes(len(self.held))
        primal, dual = map(math.prod, shapes)
        reserve(self._file, (primal + dual) * self._dtype.itemsize, self._purpose)
        whole = np.memmap(self._file, self._dtype, "r+")
        self._dual = whole[primal:].reshape(shapes[1])
        return Point(
            torch.from_numpy(whole[:primal].reshape(shapes[0])), torch.from_numpy(self._dual)
        )
