"""The structure of total-variation denoising: min_x Σ w·φ(x − data) + Σ r·|Dx|."""

import math
from functools import cached_property, partial
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from torchpdhg._saddle import measures
from torchpdhg._saddle.contrast import Contrast, measure_contrast
from torchpdhg._saddle.factor import as_factor
from torchpdhg._saddle.flat import flat_solution
from torchpdhg._saddle.measures import Measures
from torchpdhg._saddle.problem import Problem
from torchpdhg._saddle.spikes import Grid, Spikes
from torchpdhg._saddle.state import Point, Steps
from torchpdhg._saddle.structure import Recentred, Structure, Tuning
from torchpdhg._tensors import (
    NUMPY_DTYPES,
    Shape,
    computable,
    contiguous,
    copy,
    like,
    tensor_like,
    to_host,
    widest_dtype,
    zeros,
)
from torchpdhg.functions import L1, L21, SquaredL2
from torchpdhg.functions._base import ratio
from torchpdhg.operators import Gradient

# f's share of the gap over g's, at the best steps. With ℓ2 it is quadratic in the error, and so
# small, except in holes: the two values are for none, and for a share of `_MANY_HOLES` or more.
_L1_SLACK_RATIO, _L2_SLACK_RATIOS, _MANY_HOLES = 12.0, (0.04, 2.0), 0.04
_FLATTENING = 2.0  # A radius of this many times the fidelity's slope may flatten an image.
_NEARLY_FLAT = 1.5  # How far the constant solution's y may overshoot, and still be the start.
# In widths of the bulk: how far out spikes begin, and how far the farthest must be to matter.
_SPIKE_FENCE, _SPIKE_REACH = 0.5, 3.0
_COARSEST_ROUNDING = 1e-6  # of the bulk's width; beyond it the iteration runs on centred data


class Sums(NamedTuple):
    """The columns of `Denoising.sums`, with v = Dᵀy. Every fused kernel returns the same."""

    fidelity: Any
    variation: Any
    coupling: Any  # ⟨y, Dx⟩
    bound: Any  # Σ min w·φ(u − data) + v·u, over u in the data's range
    inflow: Any  # Σ (−v − w)₊
    outflow: Any  # Σ (v − w)₊
    primal_residual: Any  # This and the next three are `measures.kkt_sums`.
    dual_residual: Any
    slope: Any
    drive: Any
    reach: Any  # max |y|²/r², the one column that is not a sum


class Denoising(Structure):
    """TV-L1 or ROF, where each sample is one channel or a set of coupled channels.

    Clipping x to the data's range raises neither term, so the dual may assume that range. That
    makes the duality gap finite at every iterate.
    """

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        f: Any = problem.f
        g: Any = problem.g
        A: Any = problem.A
        self.quadratic = isinstance(f, SquaredL2)
        self.spacing: tuple[float, ...] = A.spacing
        self.spatial_shape: Shape = A.in_shape[-A.spatial_dims :]
        self.channels = math.prod(A.in_shape[: -A.spatial_dims])
        self.data = contiguous(f.offset.expand(problem.primal_shape), problem.dtype)
        self.weight = as_factor(f.weight, problem.primal_shape, problem)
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
    def value_range(self) -> tuple[np.ndarray, np.ndarray]:
        rows = computable(self._rows(self.data))
        library = torch if isinstance(rows, Tensor) else np
        lowest, highest = library.amin(rows, 1), library.amax(rows, 1)
        return to_host(lowest).astype(float), to_host(highest).astype(float)

    def start(self) -> Point:
        problem, x = self.problem, copy(self.data)
        for spikes in self._spikes:
            # At the bulk's step size they would take thousands of iterations to come down.
            doomed = spikes.doomed(self.radius.typical()[spikes.sample])
            computable(self._rows(x))[spikes.sample][doomed] = spikes.level
        start = Point(x, zeros(problem.dual_shape, problem.dtype, problem.device))
        reach = self.weight.typical() * (self._width if self.quadratic else 1.0) * min(self.spacing)
        for sample in np.flatnonzero(self.radius.typical() > _FLATTENING * reach).tolist():
            self._try_flat(start, sample)
        return start

    def tuning(self, precondition: bool) -> Tuning:
        norm = self.problem.A.norm() or 1.0
        if self.quadratic:
            ratio = 4 * self.weight.typical() / norm
            slack_ratio = np.interp(self.weight.holes(), (0, _MANY_HOLES), _L2_SLACK_RATIOS)
        else:
            # y is about as long as the radius, and x moves about as far as neighbours differ.
            distance = np.maximum(self._contrast.roughness, 0.01 * self._width)
            ratio, slack_ratio = self.radius.typical() / distance, np.asarray(_L1_SLACK_RATIO)
        return Tuning("pdhg", ratio=np.where(ratio > 0, ratio, 1.0), slack_ratio=slack_ratio)

    def recentred(self) -> Recentred | None:
        far = self.resolution() > _COARSEST_ROUNDING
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
            Denoising(centred), origin.reshape(p.batch_shape + (1,) * len(p.A.in_shape))
        )

    def resolution(self) -> np.ndarray:
        offset = np.abs(self._contrast.median) / self._width
        return torch.finfo(self.problem.dtype).eps * np.maximum(offset, 1.0)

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

    def conclude(self, table: np.ndarray, point: Point, steps: Steps) -> Measures:
        sums = Sums(*table.T)
        bound = sums.bound.copy()
        for spikes in self._spikes:
            overflow = (sums.inflow if spikes.sign > 0 else sums.outflow)[spikes.sample]
            bound[spikes.sample] += spikes.refund(self._rows(point.y)[spikes.sample], overflow)
        # If y overshoots its ball by a factor, it bounds an objective at most that much larger.
        bound /= np.sqrt(np.maximum(sums.reach, 1.0))
        residual = measures.kkt_error(
            steps, sums.primal_residual, sums.dual_residual, sums.slope, sums.drive
        )
        return Measures(
            sums.fidelity + sums.variation, bound, residual, sums.variation - sums.coupling
        )

    @cached_property
    def _contrast(self) -> Contrast:
        return measure_contrast(self._rows(self.data), self.spatial_shape)

    @cached_property
    def _width(self) -> np.ndarray:
        """The range of the bulk of the pixels, or failing that of all; one for a constant image."""
        bulk, whole = (
            self._contrast.ceiling - self._contrast.floor,
            np.ptp(self.value_range, axis=0),
        )
        return np.where(bulk > 0, bulk, np.where(whole > 0, whole, 1.0))

    @cached_property
    def _spikes(self) -> list[Spikes]:
        if self.quadratic:  # Its bound does not lean on the range.
            return []
        floor, ceiling = self._contrast.floor, self._contrast.ceiling
        found = []
        for sign, edge, extremes in zip((-1, 1), (floor, ceiling), self.value_range, strict=True):
            far = sign * (extremes - edge) > _SPIKE_REACH * (ceiling - floor)
            for sample in np.flatnonzero(far).tolist():
                fence = edge[sample] + sign * _SPIKE_FENCE * (ceiling - floor)[sample]
                level = float(NUMPY_DTYPES[self.problem.dtype](fence))
                values = computable(self._rows(self.data)[sample])
                pixels = np.flatnonzero(to_host(values > level if sign > 0 else values < level))
                if len(pixels):
                    found.append(
                        Spikes(self._grid(sample), sample, sign, pixels, level, extremes[sample])
                    )
        return found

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

    def _grid(self, sample: int) -> Grid:
        scale, weights = self.weight
        weight_map = None if weights is None else self._rows(weights)[sample]
        return Grid(self.spatial_shape, self.spacing, scale[sample], weight_map)

    def _rows(self, tensor: Tensor) -> Tensor:
        return tensor.reshape(self.batch.size, -1)
