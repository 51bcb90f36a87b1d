"""What one rank holds of an image task, whatever the regulariser."""

from dataclasses import replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from torchpdhg._core.state import Point
from torchpdhg._images.problem import ImageProblem
from torchpdhg._images.slabs.partition import Partition
from torchpdhg._images.slabs.statistics import Statistics
from torchpdhg._images.slabs.store import Store
from torchpdhg._images.slabs.volume import Volume
from torchpdhg._images.task import Task
from torchpdhg._ranks import Ranks
from torchpdhg._tensors import NUMPY_DTYPES, computable
from torchpdhg.operators import Gradient


class Slab:
    """The task of `problem` has the whole image's grid and two numbers as weights, but no data.

    Attributes:
        origin: Of each sample. The store holds the image less this, and `read` the data less this.
            It is zero unless the image is faint beside its offset.
    """

    def __init__(
        self,
        problem: ImageProblem,
        volume: Volume,
        statistics: Statistics,
        partition: Partition,
        store: Store,
        ranks: Ranks,
    ) -> None:
        self.problem, self.volume, self.statistics = problem, volume, statistics
        self.partition, self.store, self.ranks = partition, store, ranks
        self.lam, self.dtype = cast(float, problem.task.lam), NUMPY_DTYPES[problem.dtype]
        self.origin = np.zeros(problem._batch.size, self.dtype)

    def read(self, low: int, high: int) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the data of some slices, and any map of lam, with the axes of `Volume.read`."""
        data, weights = self.volume.read(low, high, self.dtype)
        if weights is not None:
            np.copyto(data, self.statistics.fill[:, None, None, None], where=weights == 0)
            weights *= self.lam
        if self.origin.any():
            data -= self.origin[:, None, None, None]
        return data, weights

    def task(self, low: int, high: int) -> Task:
        """Return the slices [low, high) as a task of their own."""
        whole = self.problem.task
        shape = (*whole.image_shape[: -whole.grid.spatial_dims], -1, *whole.grid.spatial_shape[1:])
        data, lam = (
            a if a is None else torch.from_numpy(a).to(whole.data.device).view(shape)
            for a in self.read(low, high)
        )
        return with_data(whole, cast(Tensor, data), self.lam if lam is None else lam)

    def start_at(self, low: int, data: np.ndarray) -> None:
        """Store what `read` gave, within the bounds, as the image from the slice `low` on."""
        chunk = self.store.read(low, low + data.shape[2])
        image = self.problem.variable.image(chunk.x)
        self._clip_to_bounds(data)
        computable(image)[...] = computable(torch.from_numpy(data).to(image.device)).reshape(
            image.shape
        )
        self.store.write(low, chunk)

    def finish(self) -> Point:
        """Add the origin to the variable, and return this rank's part of it."""
        own = self.partition.own
        for low, high in self.partition.chunks(own) if self.origin.any() else ():
            chunk = self.store.read(low, high)
            chunk.x.view(len(self.origin), -1).add_(chunk.x.new_tensor(self.origin[:, None]))
            self.store.write(low, chunk)
        return self.store.view(own.start, own.stop)

    def solution(self, low: int, high: int) -> Tensor:
        """Return some slices of the finished image on the host."""
        image = self.problem.variable.image(self.store.read(low, high).x).cpu().contiguous()
        rows, statistics = image.numpy().reshape(len(self.origin), -1), self.statistics
        if self.problem.task.is_plain:  # There it can only lower the objective.
            np.clip(rows, statistics.lowest[:, None], statistics.highest[:, None], out=rows)
        self._clip_to_bounds(rows)
        return image

    def blank_samples(self, ndim: int) -> np.ndarray:
        """Tell the samples with no data, in an array of `ndim` axes that broadcasts."""
        shape = self.problem.batch_shape
        return (self.statistics.holes == 1).reshape(shape + (1,) * (ndim - len(shape)))

    def _clip_to_bounds(self, values: np.ndarray) -> None:
        if (box := self.problem.task.bounds) is not None:
            np.clip(values, cast(float, box.lower), cast(float, box.upper), out=values)


def with_data(task: Task, data: Tensor, lam: Any) -> Task:
    """State a task on a part of its image, whose shape `data` gives."""
    grid = task.grid
    shape = tuple(data.shape[len(grid.batch_shape) :])
    gradient = Gradient(shape, grid.spacing, spatial_dims=grid.spatial_dims)
    return replace(task, grid=replace(grid, gradient=gradient), data=data, lam=lam)
