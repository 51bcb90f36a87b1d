"""How a kernel is told where the images of the running samples are."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchpdhg._tensors import aligned_zeros


class Planes(NamedTuple):
    """Contiguous images of one size, anywhere in one array."""

    values: np.ndarray  # flat
    starts: np.ndarray  # of each image in `values`
    samples: np.ndarray  # the sample that each belongs to
    height: int
    width: int

    def only(self, active: np.ndarray) -> "Planes":
        """Keep the images of the samples that are `active`."""
        kept = active[self.samples]
        return self._replace(starts=self.starts[kept], samples=self.samples[kept])


# Both are bound to their arrays once per block of iterations, and then run many times.
Stage = Callable[[float], object]  # a part of an iteration, which takes the relaxation
PlaneMap = Callable[[Planes, Planes], Callable[[], None]]  # from a source to a target


def planes_of(x: Tensor, samples: int = 1, dims: int = 2) -> Planes:
    """View the last `dims` axes, which must be contiguous. The first axes count the `samples`."""
    starts = np.zeros(1, np.int64)
    for count, stride in zip(x.shape[:-dims], x.stride()[:-dims], strict=True):
        starts = np.add.outer(starts, stride * np.arange(count)).ravel()
    height, width = math.prod(x.shape[-dims:-1]), x.shape[-1]
    values = x.as_strided((int(starts[-1]) + height * width,), (1,)).numpy()
    return Planes(values, starts, np.arange(len(starts)) * samples // len(starts), height, width)


def active_planes(x: Tensor, active: np.ndarray, dims: int = 2) -> Planes:
    return planes_of(x, len(active), dims).only(active)


def scratch_planes(like: Planes, height: int, width: int) -> Planes:
    """Allocate as many images, of another size."""
    starts = height * width * np.arange(len(like.starts))
    values = aligned_zeros((height * width * len(starts),), like.values.dtype)
    return Planes(values, starts, like.samples, height, width)
