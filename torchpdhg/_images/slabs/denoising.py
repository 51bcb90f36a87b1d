"""The whole problem's start, steps and certificate, on a rank that holds only a slab of it."""

from collections.abc import Callable

import numpy as np

from torchpdhg._core.state import Point
from torchpdhg._core.structure import Accelerator
from torchpdhg._images.denoising.in_memory import Denoising
from torchpdhg._images.denoising.rules import COARSEST_ROUNDING, DenoisingRules, Sums, Weights
from torchpdhg._images.problem import ImageProblem
from torchpdhg._images.selection import accelerate
from torchpdhg._images.slabs.slab import Slab
from torchpdhg._images.slabs.volume import localise

# Beyond this many outliers, finding their neighbours costs more than it saves.
_MOST_OUTLIERS = 2**15


class SlabDenoising(DenoisingRules):
    """For a task that `is_plain`. It centres an image that is faint beside its offset."""

    columns = Sums._fields
    _restarts = False

    def __init__(self, slab: Slab, accelerate: Accelerator) -> None:
        super().__init__(slab.problem, accelerate)
        self.slab, statistics = slab, slab.statistics
        weight = np.full(self.batch.size, self.task.weight)
        self._weights = Weights(slab.lam * statistics.mean_weight, weight, statistics.holes)

        self.value_range = statistics.lowest, statistics.highest
        self._contrast = statistics.contrast
        far = (self.resolution() > COARSEST_ROUNDING) & self.task.can_be_centred
        slab.origin = (statistics.contrast.median * far).astype(slab.dtype)
        self.value_range = self._limit(statistics.lowest), self._limit(statistics.highest)
        median, floor, ceiling = map(self._centred, statistics.contrast[:3])
        self._contrast = statistics.contrast._replace(median=median, floor=floor, ceiling=ceiling)

    def window(self, low: int, high: int) -> Denoising:
        """Return the slices [low, high) as a problem of their own, with the whole's range."""
        window = Denoising(ImageProblem(self.slab.task(low, high)), accelerate)
        window.value_range = self.value_range
        return window

    def start(self) -> Point:
        slab = self.slab
        lowered, (_, _, slices, area) = list(self._lowered_outliers()), slab.volume.flat_shape
        for low, high in slab.partition.chunks(slab.store.held):
            data = slab.read(low, high)[0]
            for sample, pixels, level in lowered:
                data[sample].flat[localise(pixels, slices, area, range(low, high))[1]] = level
            slab.start_at(low, data)
        return slab.store.point

    def _centred(self, values: np.ndarray) -> np.ndarray:
        """Shift values with the same rounding as the data."""
        return (values.astype(self.slab.dtype) - self.slab.origin).astype(float)

    def _limit(self, values: np.ndarray) -> np.ndarray:
        return self._within_bounds(self._centred(values).astype(self.slab.dtype))

    def _beyond(self, sample: int, sign: int, level: float) -> np.ndarray:
        _, _, slices, area = self.slab.volume.flat_shape
        found, count = [np.zeros(0, np.int64)], 0
        for low, high in self.slab.partition.chunks(self.slab.partition.own):
            data = self.slab.read(low, high)[0][sample]
            channel, index, rest = np.nonzero(data > level if sign > 0 else data < level)
            found.append((channel * slices + index + low) * area + rest)
            if (count := count + len(rest)) > _MOST_OUTLIERS:
                break
        if self.slab.ranks.sum([count])[0] > _MOST_OUTLIERS:
            return found[0]
        return np.sort(self.slab.ranks.concatenate(np.concatenate(found)))

    def _lam_at(self, sample: int, indices: np.ndarray) -> np.ndarray:
        if not self.slab.statistics.masked:
            return np.full(indices.shape, self.slab.lam)
        return self._collect(
            indices, lambda own: self.slab.lam * self.slab.volume.weights_at(sample, own)
        )

    def _dual_at(self, point: Point, sample: int, indices: np.ndarray) -> np.ndarray:
        _, _, slices, area = self.slab.volume.flat_shape
        return self._collect(
            indices,
            lambda own: self.slab.store.dual_at(
                sample, localise(own, slices, area, self.slab.store.held)[1]
            ),
        )

    def _collect(
        self, indices: np.ndarray, look_up: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """Have each rank look up the entries that it owns, and give all ranks all of them."""
        _, _, slices, area = self.slab.volume.flat_shape
        own = localise(indices, slices, area, self.slab.partition.own)[0]
        values = np.zeros(indices.shape)
        if own.any():
            values[own] = look_up(indices[own])
        return self.slab.ranks.sum(values) if values.size else values
