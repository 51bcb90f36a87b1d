"""Total-variation denoising of images that are whole in memory."""

import math
from functools import cached_property, partial
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from torchpdhg._core import measures
from torchpdhg._core.problem import Problem
from torchpdhg._core.state import Point, Steps
from torchpdhg._core.structure import Accelerator, Recentred
from torchpdhg._images.contrast import Contrast, measure_contrast
from torchpdhg._images.denoising.rules import COARSEST_ROUNDING, DenoisingRules, Weights
from torchpdhg._images.factor import as_factor
from torchpdhg._images.flat import flat_solution
from torchpdhg._tensors import (
    computable,
    contiguous,
    copy,
    gather,
    like,
    tensor_like,
    to_host,
    widest_dtype,
    zeros,
)
from torchpdhg.functions import L1, L21, SquaredL2
from torchpdhg.functions._numerics import ratio
from torchpdhg.operators import Gradient

# A small image that TV-L1 nearly flattens circles its solution, and only restarts cut that short.
_SMALL, _CIRCLING_AFTER = 2**15, 1500  # pixels, and iterations
_FLATTENING = 2.0  # A radius of this many times the fidelity's slope may flatten an image.
_NEARLY_FLAT = 1.5  # How far the constant solution's y may overshoot, and still be the start.


class Denoising(DenoisingRules):
    """Holds the data and the weights in the form that the fused kernels take."""

    def __init__(self, problem: Problem, accelerate: Accelerator) -> None:
        super().__init__(problem, accelerate)
        f: Any = problem.f
        g: Any = problem.g
        self.data = contiguous(f.offset.expand(problem.primal_shape), problem.dtype)
        self.weight = as_factor(f.weight, problem.primal_shape, problem)
        if not self.quadratic and math.prod(problem.A.in_shape) <= _SMALL:
            self.halpern_after = _CIRCLING_AFTER
        groups = (1,) * len(g.dim) + self.spatial_shape
        self.radius = as_factor(g.weight, problem.batch_shape + groups, problem)

    @staticmethod
    def matches(problem: Problem) -> bool:
        f, g, A = problem.f, problem.g, problem.A
        if type(f) not in (L1, SquaredL2) or type(g) is not L21 or type(A) is not Gradient:
            return False
        ndim = len(problem.dual_shape)
        group_axes = list(range(len(problem.batch_shape), ndim - A.spatial_dims))
        return (
            problem.f2 is None
            and problem.g2 is None
            and isinstance(getattr(f, "offset", None), Tensor)
            and not (isinstance(g.offset, Tensor) or g.offset)
            and sorted(axis % ndim for axis in g.dim) == group_axes
        )

    @cached_property
    def value_range(self) -> tuple[np.ndarray, np.ndarray]:  # type: ignore[override]
        rows = computable(self._rows(self.data))
        library = torch if isinstance(rows, Tensor) else np
        lowest, highest = library.amin(rows, 1), library.amax(rows, 1)
        return to_host(lowest).astype(float), to_host(highest).astype(float)

    def start(self) -> Point:
        problem, x = self.problem, copy(self.data)
        for sample, pixels, level in self._lowered_spikes():
            computable(self._rows(x))[sample][pixels] = level
        start = Point(x, zeros(problem.dual_shape, problem.dtype, problem.device))
        reach = (
            self._weights.fidelity * (self._width if self.quadratic else 1.0) * min(self.spacing)
        )
        for sample in np.flatnonzero(self._weights.radius > _FLATTENING * reach).tolist():
            self._try_flat(start, sample)
        return start

    def recentred(self) -> Recentred | None:
        far = self.resolution() > COARSEST_ROUNDING
        if not far.any():
            return None
        p, f = self.problem, cast(L1, self.problem.f)
        origin = self.data.new_tensor(self._contrast.median * far).reshape(-1, 1)
        data = copy(self.data)
        computable(self._rows(data))[...] -= computable(origin)
        centred = Problem(
            type(f)(f.weight, data), p.g, p.A, batch_shape=p.batch_shape, dtype=p.dtype
        )
        return Recentred(
            Denoising(centred, self.accelerate),
            origin.reshape(p.batch_shape + (1,) * len(p.A.in_shape)),
        )

    def sums(self, point: Point, steps: Steps) -> Tensor:
        problem, total, wide = self.problem, self.batch.sum, widest_dtype(point.x.device)
        f, g = cast(L1, problem.f), cast(L21, problem.g)
        x, y, data = point.x.to(wide), point.y.to(wide), self.data.to(wide)
        differences, v = problem.A.apply(x), problem.A.adjoint(y)
        weight = like(f.weight, x)
        lowest, highest = (
            tensor_like(self.batch.spread(limit, x), x) for limit in self.value_range
        )
        inflow, outflow = (-v - weight).clamp(min=0), (v - weight).clamp(min=0)
        if self.quadratic:
            best = (data - v.sign() * ratio(v.abs(), weight)).clamp(lowest, highest)
            bound = weight / 2 * (best - data).square() + v * best
        else:
            bound = v * data - outflow * (data - lowest) - inflow * (highest - data)
        columns = (
            total(f.terms(x)),
            total(g.terms(differences)),
            total(y * differences),
            total(bound),
            total(inflow),
            total(outflow),
            *measures.kkt_sums(problem, Point(x, y), steps, differences, v, None),
            self.batch.flatten(g.dual_excess(y)).amax(1).square(),
        )
        return torch.stack(columns, dim=1)

    def prefetch(self, point: Point) -> Point:
        y = point.y
        if y.is_cpu or not self._spikes:
            return point
        host = torch.empty(y.shape, dtype=y.dtype, device="cpu", pin_memory=y.is_cuda)
        for sample in {spikes.sample for spikes in self._spikes}:
            self._rows(host)[sample].copy_(self._rows(y)[sample], non_blocking=y.is_cuda)
        return Point(point.x, host)

    @cached_property
    def _host_weights(self) -> Tensor | None:
        return None if self.weight.map is None else self._rows(self.weight.map).cpu()

    @cached_property
    def _contrast(self) -> Contrast:  # type: ignore[override]
        return measure_contrast(self._rows(self.data), self.spatial_shape)

    @cached_property
    def _weights(self) -> Weights:  # type: ignore[override]
        return Weights(self.weight.typical(), self.radius.typical(), self.weight.holes())

    def _beyond(self, sample: int, sign: int, level: float) -> np.ndarray:
        values = computable(self._rows(self.data)[sample])
        return np.flatnonzero(to_host(values > level if sign > 0 else values < level))

    def _weight_at(self, sample: int, indices: np.ndarray) -> np.ndarray:
        if self._host_weights is None:
            return np.full(indices.shape, self.weight.scale[sample])
        return gather(self._host_weights[sample], indices).astype(float)

    def _dual_at(self, point: Point, sample: int, indices: np.ndarray) -> np.ndarray:
        return gather(self._rows(point.y)[sample], indices)

    def _try_flat(self, start: Point, sample: int) -> None:
        """Start one sample at the constant solution, if that is optimal or nearly so."""
        shape = (self.channels, *self.spatial_shape)
        data = to_host(self._rows(self.data)[sample]).reshape(shape).astype(float)
        weights = np.broadcast_to(self.weight.of(sample, shape), shape)
        if not all(channel.any() for channel in weights):
            return
        flat = partial(flat_solution, quadratic=self.quadratic, spacing=self.spacing)
        levels, y = map(np.array, zip(*map(flat, data, weights), strict=True))
        radius = self.radius.of(sample, self.spatial_shape)
        if (np.linalg.norm(y, axis=(0, 1)) <= _NEARLY_FLAT * radius).all():
            x = np.repeat(levels, data[0].size)
            for target, values in zip(start, (x, y.ravel()), strict=True):
                computable(self._rows(target))[sample] = computable(target.new_tensor(values))

    def _rows(self, tensor: Tensor) -> Tensor:
        return tensor.reshape(self.batch.size, -1)
