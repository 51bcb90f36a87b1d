"""A function's weight in the form that fused kernels take."""

import math
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchpdhg._core.problem import Problem
from torchpdhg._tensors import Parameter, Shape, computable, contiguous, to_host

_HOLE = 0.05  # of the mean weight


class KernelWeight(NamedTuple):
    """One number per sample, times a contiguous map with one entry per pixel if it needs one."""

    scale: np.ndarray
    map: Tensor | None

    def typical(self) -> np.ndarray:
        """Return each sample's mean weight."""
        return self.scale * (1 if self.map is None else to_host(self._rows().mean(1)))

    def holes(self) -> np.ndarray:
        """Return each sample's share of pixels that have next to no weight."""
        if self.map is None:
            return np.zeros_like(self.scale)
        rows = self._rows()
        return to_host((rows < _HOLE * rows.mean(1)[:, None]).sum(1)) / rows.shape[1]

    def of(self, sample: int, shape: Shape) -> np.ndarray:
        """Return one sample's weight on the host, so that it broadcasts to `shape`."""
        if self.map is None:
            return self.scale[sample]
        return self.scale[sample] * to_host(self._rows()[sample]).reshape(shape).astype(float)

    def _rows(self) -> Any:
        assert self.map is not None
        return computable(self.map).reshape(len(self.scale), -1)


def as_kernel_weight(weight: Parameter, shape: Shape, problem: Problem) -> KernelWeight:
    """Split a weight that broadcasts to `shape`, whose leading axes are the problem's batch."""
    batch = problem._batch
    if not isinstance(weight, Tensor):
        return KernelWeight(np.full(batch.size, weight), None)
    sample_dims = len(shape) - len(batch.shape)
    if math.prod(weight.shape[-sample_dims:]) > 1:
        return KernelWeight(np.ones(batch.size), contiguous(weight.expand(shape), problem.dtype))
    scale = weight.detach().cpu().expand(batch.shape + (1,) * sample_dims)
    return KernelWeight(scale.double().numpy().flatten(), None)
