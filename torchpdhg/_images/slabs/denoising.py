"""The whole problem's start, steps and certificate, on a rank that holds only a slab of it."""

from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np
import torch
from torch import Tensor

from torchpdhg._core.state import Point
from torchpdhg._core.structure import Accelerator
from torchpdhg._images.denoising.in_memory import Denoising
from torchpdhg._images.denoising.rules import COARSEST_ROUNDING, DenoisingRules, Weights
from torchpdhg._images.problem import ImageProblem
from torchpdhg._images.selection import for_denoising
from torchpdhg._images.slabs.partition import Partition
from torchpdhg._images.slabs.statistics import Statistics
from torchpdhg._images.slabs.store import Store
from torchpdhg._images.slabs.volume import Volume, localise
from torchpdhg._ranks import Ranks
from torchpdhg._tensors import NUMPY_DTYPES
from torchpdhg.operators import Gradient

# Beyond this many outliers, finding their neighbours costs more than it saves.
_MOST_OUTLIERS = 2**15


class SlabDenoising(DenoisingRules):
    """The task of `problem` has the whole image's grid and two numbers as weights, but no data.

    The variable is x − origin, which is not x only if the image is faint beside its offset.
    """

    _restarts = False

    def __init__(
        self,
        problem: ImageProblem,
        volume: Volume,
        statistics: Statistics,
        partition: Partition,
        store: Store,
        ranks: Ranks,
        accelerate: Accelerator,
    ) -> None:
        super().__init__(problem, accelerate)
        self.volume, self.partition, self.store, self.ranks = volume, partition, store, ranks
        self._dtype, self._statistics = NUMPY_DTYPES[problem.dtype], statistics
        self._lam, weight = cast(float, self.task.lam), np.full(self.batch.size, self.task.weight)
        self._weights = Weights(self._lam * statistics.mean_weight, weight, statistics.holes)

        self.value_range, self._contrast = (
            (statistics.lowest, statistics.highest),
            statistics.contrast,
        )
        far = (self.resolution() > COARSEST_ROUNDING) & self.task.can_be_centred
        self.origin = (statistics.contrast.median * far).astype(self._dtype)
        self.value_range = self._limit(statistics.lowest), self._limit(statistics.highest)
        median, floor, ceiling = map(self._centred, statistics.contrast[:3])
        self._contrast = statistics.contrast._replace(median=median, floor=floor, ceiling=ceiling)

    def window(self, low: int, high: int) -> Denoising:
        """Return the slices [low, high) as a problem of their own, with the whole's range."""
        whole, dims = self.task, len(self.spatial_shape)
        shape = (*whole.grid.channel_shape, high - low, *self.spatial_shape[1:])
        data, lam = (
            a
            if a is None
            else torch.from_numpy(a).to(whole.data.device).view(*self.batch.shape, *shape)
            for a in self._read(low, high)
        )
        grid = replace(whole.grid, gradient=Gradient(shape, self.spacing, spatial_dims=dims))
        task = replace(
            whole, grid=grid, data=cast(Tensor, data), lam=self._lam if lam is None else lam
        )
        window = Denoising(ImageProblem(task), for_denoising)
        window.value_range = self.value_range
        return window

    def start(self) -> Point:
        lowered, (_, _, slices, area) = list(self._lowered_outliers()), self.volume.flat_shape
        for low, high in self.partition.chunks(self.store.held):
            chunk = self.store.read(low, high)
            data = self._read(low, high)[0].reshape(self.batch.size, -1)
            for sample, pixels, level in lowered:
                data[sample, localise(pixels, slices, area, range(low, high))[1]] = level
            self._clip_to_bounds(data)
            self.store.write(low, chunk._replace(x=torch.from_numpy(data).view(chunk.x.shape)))
        return self.store.point

    def finish(self) -> Point:
        """Turn the variable into x itself, and return this rank's slab."""
        own, held = self.partition.own, self.store.held
        for low, high in self.partition.chunks(own) if self.origin.any() else ():
            chunk = self.store.read(low, high)
            chunk.x.view(self.batch.size, -1).add_(chunk.x.new_tensor(self.origin[:, None]))
            self.store.write(low, chunk)
        start, stop = own.start - held.start, own.stop - held.start
        return Point(*(self.volume.between(part, start, stop) for part in self.store.point))

    def solution(self, low: int, high: int) -> Tensor:
        """Return some slices of the finished x on the host, clipped to the data's range."""
        x = self.store.read(low, high).x.cpu()
        rows = x.numpy().reshape(self.batch.size, -1)
        np.clip(rows, self._statistics.lowest[:, None], self._statistics.highest[:, None], out=rows)
        self._clip_to_bounds(rows)
        return x

    def blank_samples(self, ndim: int) -> np.ndarray:
        """Tell the samples with no data, in an array of `ndim` axes that broadcasts."""
        shape = self.batch.shape
        return (self._statistics.holes == 1).reshape(shape + (1,) * (ndim - len(shape)))

    def _read(self, low: int, high: int) -> tuple[np.ndarray, np.ndarray | None]:
        data, weights = self.volume.read(low, high, self._dtype)
        if weights is not None:
            np.copyto(data, self._statistics.fill[:, None, None, None], where=weights == 0)
            weights *= self._lam
        if self.origin.any():
            data -= self.origin[:, None, None, None]
        return data, weights

    def _centred(self, values: np.ndarray) -> np.ndarray:
        """Shift values with the same rounding as the data."""
        return (values.astype(self._dtype) - self.origin).astype(float)

    def _limit(self, values: np.ndarray) -> np.ndarray:
        return self._within_bounds(self._centred(values).astype(self._dtype))

    def _beyond(self, sample: int, sign: int, level: float) -> np.ndarray:
        _, _, slices, area = self.volume.flat_shape
        found, count = [np.zeros(0, np.int64)], 0
        for low, high in self.partition.chunks(self.partition.own):
            data = self._read(low, high)[0][sample]
            channel, index, rest = np.nonzero(data > level if sign > 0 else data < level)
            found.append((channel * slices + index + low) * area + rest)
            if (count := count + len(rest)) > _MOST_OUTLIERS:
                break
        if self.ranks.sum([count])[0] > _MOST_OUTLIERS:
            return found[0]
        return np.sort(self.ranks.concatenate(np.concatenate(found)))

    def _lam_at(self, sample: int, indices: np.ndarray) -> np.ndarray:
        if not self._statistics.masked:
            return np.full(indices.shape, self._lam)
        return self._collect(indices, lambda own: self._lam * self.volume.weights_at(sample, own))

    def _dual_at(self, point: Point, sample: int, indices: np.ndarray) -> np.ndarray:
        _, _, slices, area = self.volume.flat_shape
        return self._collect(
            indices,
            lambda own: self.store.dual_at(sample, localise(own, slices, area, self.store.held)[1]),
        )

    def _collect(
        self, indices: np.ndarray, look_up: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """Have each rank look up the entries that it owns, and give all ranks all of them."""
        _, _, slices, area = self.volume.flat_shape
        own = localise(indices, slices, area, self.partition.own)[0]
        values = np.zeros(indices.shape)
        if own.any():
            values[own] = look_up(indices[own])
        return self.ranks.sum(values) if values.size else values
