"""Total-variation denoising of images that are whole in memory."""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from torchpdhg._core import measures
from torchpdhg._core.state import Point, Steps
from torchpdhg._core.structure import Accelerator, Recentred
from torchpdhg._images.circling import halpern_after
from torchpdhg._images.contrast import Contrast, measure_contrast
from torchpdhg._images.denoising.rules import COARSEST_ROUNDING, DenoisingRules, Weights
from torchpdhg._images.denoising.signal import exact_start, has_exact_start
from torchpdhg._images.flat import flat_solution
from torchpdhg._images.problem import ImageProblem
from torchpdhg._images.restoration.flat import try_flat
from torchpdhg._tensors import (
    computable,
    copy,
    gather,
    library_of,
    like,
    tensor_like,
    to_host,
    widest_dtype,
    zeros,
)
from torchpdhg.functions import Huber
from torchpdhg.functions._numerics import ratio

# A weight of this many times the fidelity's slope may flatten an image. Below it, the search for a
# constant solution would cost some iterations' time and find none.
_FLATTENING = 2.0


class Denoising(DenoisingRules):
    """Holds the data and the weights in the form that the fused kernels take."""

    def __init__(self, problem: ImageProblem, accelerate: Accelerator) -> None:
        super().__init__(problem, accelerate)
        self.data, self.lam, self.weight = problem.data, problem.lam, problem.kernel_weight
        self.halpern_after = halpern_after(self.task)

    @cached_property
    def value_range(self) -> tuple[np.ndarray, np.ndarray]:  # type: ignore[override]
        rows = computable(self._rows(self.data))
        library = library_of(rows)
        lowest, highest = library.amin(rows, 1), library.amax(rows, 1)
        return self._within_bounds(to_host(lowest)), self._within_bounds(to_host(highest))

    def start(self) -> Point:
        if has_exact_start(self.task):
            return exact_start(self.task)
        problem, x = self.problem, copy(self.data)
        for sample, pixels, level in self._lowered_outliers():
            computable(self._rows(x))[sample][pixels] = level
        self._clip_to_bounds(computable(x))
        start = Point(x, zeros(problem.dual_shape, problem.dtype, problem.device))
        slope = 1.0 if self.task.fidelity.ignores_outliers else self._curvature * self._width
        due = self._weights.weight > _FLATTENING * self._weights.lam * slope * min(self.spacing)
        if self.task.bounds is None and (self.quadratic or self.task.fidelity.is_piecewise_linear):
            for sample in np.flatnonzero(due).tolist():
                self._try_flat(start, sample)
        elif due.any() and self.weight.map is None:
            try_flat(problem, start, self.weight.scale, due)
        # From the data and a zero y, the objective is the regulariser's, and the bound is zero.
        is_bare = not (due.any() or self.task.bounds or self._outliers) and self.weight.map is None
        self.may_start_solved = not (
            is_bare and (self._contrast.roughness * self.weight.scale).all()
        )
        return start

    def recentred(self) -> Recentred | None:
        far = self.resolution() > COARSEST_ROUNDING
        if not (far.any() and self.task.can_be_centred) or has_exact_start(self.task):
            return None
        origin = self.data.new_tensor(self._contrast.median * far).reshape(-1, 1)
        data = copy(self.data)
        computable(self._rows(data))[...] -= computable(origin)
        centred = Denoising(ImageProblem(replace(self.task, data=data)), self.accelerate)
        return Recentred(
            centred, origin.reshape(self.batch.shape + (1,) * len(self.task.grid.shape))
        )

    def sums(self, point: Point, steps: Steps) -> Tensor:
        problem, total, wide = self.problem, self.batch.sum, widest_dtype(point.x.device)
        f, g = problem.data_term, problem.g
        x, y, data = point.x.to(wide), point.y.to(wide), self.data.to(wide)
        differences, v = problem.A.apply(x), problem.A.adjoint(y)
        lam = like(self.task.data_weight, x)
        lowest, highest = (
            tensor_like(self.batch.spread(limit, x), x) for limit in self.value_range
        )
        inflow, outflow = (-v - lam).clamp(min=0), (v - lam).clamp(min=0)
        best = self.task.fidelity.inverse_derivative(-v.sign() * ratio(v.abs(), lam), data)
        best, conjugate = best.clamp(lowest, highest), total(self._conjugate_terms(y))
        columns = (
            total(f.terms(x)),
            total(g.terms(differences)),
            total(y * differences) - conjugate,
            total(f.terms(best) + v * best) - conjugate,
            total(inflow),
            total(outflow),
            *measures.kkt_sums(problem, Point(x, y), steps, differences, v, None),
            self.batch.flatten(g.dual_excess(y)).amax(1).square(),
        )
        return torch.stack(columns, dim=1)

    def prefetch(self, point: Point) -> Point:
        y = point.y
        if y.is_cpu or not self._outliers:
            return point
        rows, places = self._rows(y), self._fetched_rows
        shape = len(places), rows.shape[1]
        host = torch.empty(shape, dtype=y.dtype, device="cpu", pin_memory=y.is_cuda)
        for sample, place in places.items():
            host[place].copy_(rows[sample], non_blocking=y.is_cuda)
        return Point(point.x, host)

    @cached_property
    def _fetched_rows(self) -> dict[int, int]:
        """For each sample with outliers, its row in the y that `prefetch` returns."""
        samples = sorted({outliers.sample for outliers in self._outliers})
        return {sample: row for row, sample in enumerate(samples)}

    @cached_property
    def _host_lam(self) -> Tensor | None:
        return None if self.lam.map is None else self._rows(self.lam.map).cpu()

    @cached_property
    def _contrast(self) -> Contrast:  # type: ignore[override]
        return measure_contrast(self._rows(self.data), self.spatial_shape)

    @cached_property
    def _weights(self) -> Weights:  # type: ignore[override]
        return Weights(self.lam.typical(), self.weight.typical(), self.lam.holes())

    def _conjugate_terms(self, y: Tensor) -> Tensor:
        """Return those of g*, but without its ball, which `Sums.reach` sees to."""
        g = self.problem.g
        if not isinstance(g, Huber):
            return y.new_zeros(self.batch.shape)
        return g.delta / 2 * ratio(y.square(), like(g.weight, y))

    def _beyond(self, sample: int, sign: int, level: float) -> np.ndarray:
        values = computable(self._rows(self.data)[sample])
        return np.flatnonzero(to_host(values > level if sign > 0 else values < level))

    def _lam_at(self, sample: int, indices: np.ndarray) -> np.ndarray:
        if self._host_lam is None:
            return np.full(indices.shape, self.lam.scale[sample])
        return gather(self._host_lam[sample], indices).astype(float)

    def _dual_at(self, point: Point, sample: int, indices: np.ndarray) -> np.ndarray:
        if point.y.device != point.x.device:
            return gather(point.y[self._fetched_rows[sample]], indices)
        return gather(self._rows(point.y)[sample], indices)

    def _try_flat(self, start: Point, sample: int) -> None:
        """Start one sample at the constant solution, if that is optimal."""
        shape = (self.channels, *self.spatial_shape)
        data = to_host(self._rows(self.data)[sample]).reshape(shape).astype(float)
        weights = np.broadcast_to(self.lam.of(sample, shape), shape)
        if not all(channel.any() for channel in weights):
            return
        flat = partial(flat_solution, quadratic=self.quadratic, spacing=self.spacing)
        levels, y = map(np.array, zip(*map(flat, data, weights), strict=True))
        weight = self.weight.of(sample, self.spatial_shape)
        if (np.linalg.norm(y, axis=(0, 1)) <= weight).all():
            x = np.repeat(levels, data[0].size)
            for target, values in zip(start, (x, y.ravel()), strict=True):
                computable(self._rows(target))[sample] = computable(target.new_tensor(values))

    def _rows(self, tensor: Tensor) -> Tensor:
        return tensor.reshape(self.batch.size, -1)
