"""A wide blur's preconditioner on the Fourier kernels."""

from collections.abc import Callable
from functools import partial

import numpy as np
from torch import Tensor

from torchpdhg._images.restoration.cpu.butterflies import is_smooth
from torchpdhg._images.restoration.cpu.fourier_filter import (
    FourierFilter,
    all_frequencies,
    repays_kernels,
)
from torchpdhg._images.restoration.cpu.operators import multiply
from torchpdhg._tensors import NUMPY_DTYPES
from torchpdhg.operators._blur_metric import BlurMetric
from torchpdhg.operators._metric import DualMetric


def fuse_metric(metric: DualMetric, y: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
    """Return what equals `metric(y, gains)` up to rounding, for tensors like y."""
    dims = metric.gains.ndim
    size = tuple(y.shape[-dims:])
    if type(metric) is not BlurMetric or not (repays_kernels(size) and all(map(is_smooth, size))):
        return metric
    whole = [np.arange(length) for length in size]
    fourier = FourierFilter(whole, whole, NUMPY_DTYPES[y.dtype], not metric.is_periodic)
    arranged: dict[Tensor, np.ndarray] = {}  # The gains stay the same for a block of iterations.

    def apply(y: Tensor, gains: Tensor) -> Tensor:
        if gains not in arranged:
            values = fourier.scale * gains.numpy()
            if metric.is_periodic:  # As complex gains, they need no kernel beside the blur's.
                values = all_frequencies(values, size) + 0j
            arranged.clear()
            arranged[gains] = fourier.arrange(values)
        table = arranged[gains]
        return multiply(partial(fourier.stages, table), y, size[-2:], len(table))

    return apply
