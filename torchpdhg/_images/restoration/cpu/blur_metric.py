"""A wide blur's preconditioner on the Fourier kernels."""

from collections.abc import Callable

import numpy as np
from torch import Tensor

from torchpdhg._images.restoration.cpu.butterflies import is_smooth
from torchpdhg._images.restoration.cpu.fourier_filter import (
    FourierFilter,
    all_frequencies,
    repays_kernels,
)
from torchpdhg._images.restoration.cpu.layout import planes_of
from torchpdhg._llvm.kernel import Stage
from torchpdhg._llvm.stages import run
from torchpdhg._tensors import NUMPY_DTYPES, zeros
from torchpdhg.operators._blur_metric import BlurMetric
from torchpdhg.operators._metric import DualMetric


def fuse_metric(metric: DualMetric, y: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
    """Return `metric` for tensors like y, up to rounding. A call may overwrite the last result."""
    dims = metric.gains.ndim
    size = tuple(y.shape[-dims:])
    if type(metric) is not BlurMetric or not (repays_kernels(size) and all(map(is_smooth, size))):
        return metric
    whole = [np.arange(length) for length in size]
    fourier = FourierFilter(whole, whole, NUMPY_DTYPES[y.dtype], not metric.is_periodic)
    source, target = (zeros(tuple(y.shape), y.dtype, y.device) for _ in range(2))
    bound: dict[Tensor, list[Stage]] = {}  # The gains stay the same for a block of iterations.

    def apply(y: Tensor, gains: Tensor) -> Tensor:
        if gains not in bound:
            values = fourier.scale * gains.numpy()
            if metric.is_periodic:  # As complex gains, they need no kernel beside the blur's.
                values = all_frequencies(values, size) + 0j
            table = fourier.arrange(values)
            planes = planes_of(source, len(table)), planes_of(target, len(table))
            bound.clear()
            bound[gains] = fourier.stages(table, np.arange(len(table)), *planes, 1)
        source.copy_(y)
        run(bound[gains])
        return target

    return apply
