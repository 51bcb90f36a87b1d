"""The step rule and the certificate of denoising: min_x Σ lam·φ(x − data) + Σ weight·ψ(Dx).

Clipping x to the data's range raises neither term, so the dual may assume that range. That makes
the duality gap finite at every iterate.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import torch

from torchpdhg._core import measures
from torchpdhg._core.measures import Measures
from torchpdhg._core.state import Point, Steps
from torchpdhg._core.structure import Accelerator, Structure, Tuning
from torchpdhg._images.contrast import Contrast
from torchpdhg._images.denoising.outliers import Outliers, PixelGraph
from torchpdhg._images.problem import ImageProblem
from torchpdhg._images.reach import within_reach
from torchpdhg._tensors import NUMPY_DTYPES
from torchpdhg.functions import L1, Huber
from torchpdhg.regularizers import TV, AnisotropicTV, HuberTV

# At the best steps, f's share of the gap over g's is about this over √iterations. With ℓ2 it is
# quadratic in the error, and so small, except where counts are zero, and in a share of
# `_MANY_HOLES` or more of pixels without data. With restarts it stays as it is.
_L1_GAP_RATIO, _L2_GAP_RATIO, _COUNTS_GAP_RATIO, _HOLES_GAP_RATIO = 150.0, 1.0, 8.0, 80.0
_GAP_DECAY, _MANY_HOLES, _HALPERN_GAP_RATIO = 0.5, 0.04, 6.0
# The more corners a regulariser has, the larger is its own share.
_GAP_RATIO_FACTORS: dict[type, float] = {HuberTV: 6.0, TV: 1.0, AnisotropicTV: 0.25}
# The first primal weights, in units of the guesses in `tuning`. The balance soon mends them.
_L1_FIRST_WEIGHT, _L2_FIRST_WEIGHT, _CURVED_FIRST_WEIGHT = 1.5, 1.0, 6.0
# Without the curvature of ℓ2 the iterates oscillate, and more relaxation damps that less.
_L1_RELAXATION, _L2_RELAXATION = 1.75, 1.9
# The primal weight that damps the longest wave in the image fastest, over lam times the width. A
# larger one damps nothing faster, though with strong smoothing the gap keeps asking for it.
# Huber's regulariser has curvature, and needs no such limit.
_SLOWEST_WAVE = 0.7
# In widths of the bulk: how far out outliers begin, and how far the farthest must be to matter.
_OUTLIER_FENCE, _OUTLIER_REACH = 0.5, 3.0
# A check costs the kernel and its threads some iterations, and Python some pixel updates.
_SUMS_COST, _CHECK_PIXELS, _COSTLIEST_CHECK = 10, 60_000, 32
COARSEST_ROUNDING = 1e-6  # of the bulk's width; beyond it the iteration runs on centred data


class Sums(NamedTuple):
    """What the certificate needs of a point, with v = Dᵀy. Every fused kernel returns these."""

    fidelity: Any
    variation: Any
    coupling: Any  # ⟨y, Dx⟩ − g*(y)
    bound: Any  # Σ min lam·φ(u − data) + v·u over u in the data's range, less g*(y)
    inflow: Any  # Σ (−v − lam)₊
    outflow: Any  # Σ (v − lam)₊
    primal_residual: Any  # This and the next three are `measures.kkt_sums`.
    dual_residual: Any
    primal_size: Any
    dual_size: Any
    reach: Any  # max |y|²/weight², the one column that is not a sum


class Weights(NamedTuple):
    """Per sample: the means of lam and weight, and the share of pixels with next to no lam."""

    lam: np.ndarray
    weight: np.ndarray
    holes: np.ndarray


class DenoisingRules(Structure, ABC):
    """A task that `is_plain`, where each sample is one channel or a set of coupled channels.

    A subclass says where the pixels are. Indices count a sample's entries in row-major order.
    """

    problem: ImageProblem
    value_range: tuple[np.ndarray, np.ndarray]
    _contrast: Contrast
    _weights: Weights
    gap_order = 3.0  # A lower one misses early stops, and a higher one checks in vain.
    _restarts = True  # whether there is room for Halpern's anchor

    def __init__(self, problem: ImageProblem, accelerate: Accelerator) -> None:
        super().__init__(problem, accelerate)
        self.task, grid = problem.task, problem.task.grid
        self.quadratic = self.task.fidelity.is_quadratic
        self.spacing, self.spatial_shape = grid.spacing, grid.spatial_shape
        self.channels = math.prod(grid.channel_shape)
        self._splits_into_layers = (
            self.task.fidelity.is_piecewise_linear
            and not isinstance(problem.g, Huber)
            and self.task.bounds is None
        )
        self.check_cost = min(_SUMS_COST + _CHECK_PIXELS / math.prod(grid.shape), _COSTLIEST_CHECK)

    @abstractmethod
    def _beyond(self, sample: int, sign: int, level: float) -> np.ndarray:
        """Return the sorted indices of the pixels where sign·(data − level) > 0."""

    @abstractmethod
    def _lam_at(self, sample: int, indices: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _dual_at(self, point: Point, sample: int, indices: np.ndarray) -> np.ndarray: ...

    def tuning(self, precondition: bool) -> Tuning:
        (lam, weight, holes), fidelity = self._weights, self.task.fidelity
        ratio = _GAP_RATIO_FACTORS[type(self.problem.terms[0].regularizer)]
        # y is about as long as the weight, and x moves about as far as neighbours differ.
        distance = np.maximum(self._contrast.roughness, 0.01 * self._width)
        if not fidelity.ignores_outliers:
            curvature = lam * self._curvature
            width = max(np.multiply(self.spatial_shape, self.spacing))
            largest = _SLOWEST_WAVE * curvature * width
            omega = np.maximum(
                _CURVED_FIRST_WEIGHT * curvature / (self.problem.A.norm() or 1.0),
                np.minimum(_L2_FIRST_WEIGHT * weight / distance, largest),
            )
            least = _COUNTS_GAP_RATIO if fidelity.takes_counts else _L2_GAP_RATIO
            return Tuning(
                "pdhg",
                _L2_RELAXATION,
                np.where(omega > 0, omega, 1.0),
                ratio * np.interp(holes, (0, _MANY_HOLES), (least, _HOLES_GAP_RATIO)),
                _GAP_DECAY,
                largest_primal_weight=math.inf if isinstance(self.problem.g, Huber) else largest,
            )
        with np.errstate(all="ignore"):
            near = within_reach(distance, self.task, weight / lam, self._contrast.median)
        omega = _L1_FIRST_WEIGHT * weight / np.where(holes > 0, distance, near)
        omega = np.where(omega > 0, omega, 1.0)
        # ℓ1 terms alone make a linear program, where only restarts keep the iterates from circling.
        if fidelity.is_piecewise_linear and type(self.problem.g) is L1 and self._restarts:
            return Tuning("halpern", _L1_RELAXATION, omega, _HALPERN_GAP_RATIO)
        return Tuning("pdhg", _L1_RELAXATION, omega, ratio * _L1_GAP_RATIO, _GAP_DECAY)

    def resolution(self) -> np.ndarray:
        offset = np.abs(self._contrast.median) / self._width
        return torch.finfo(self.problem.dtype).eps * np.maximum(offset, 1.0)

    def conclude(self, table: np.ndarray, point: Point, steps: Steps) -> Measures:
        sums = Sums(*table.T)
        bound = sums.bound.copy()
        for outliers in self._outliers if self._splits_into_layers else ():
            sample = outliers.sample
            overflow = (sums.inflow if outliers.sign > 0 else sums.outflow)[sample]
            dual_at = partial(self._dual_at, point, sample)
            bound[sample] += outliers.refund(self._graph(sample), dual_at, overflow)
        # If y overshoots its ball by a factor, it bounds an objective at most that much larger.
        bound /= np.sqrt(np.maximum(sums.reach, 1.0))
        residual = measures.kkt_error(
            steps, sums.primal_residual, sums.dual_residual, sums.primal_size, sums.dual_size
        )
        objective = sums.fidelity + sums.variation
        return Measures(objective, bound, residual, sums.variation - sums.coupling)

    def _lowered_outliers(self) -> Iterator[tuple[int, np.ndarray, float]]:
        """Yield (sample, pixels, value) for the start. Steps sized for the rest are too short."""
        for outliers in self._outliers:
            sample, weight = outliers.sample, self._weights.weight[outliers.sample]
            yield sample, outliers.removable(self._graph(sample), weight), outliers.level

    @cached_property
    def _width(self) -> np.ndarray:
        """The range of the bulk of the pixels, or failing that of all; one for a constant image."""
        bulk = self._contrast.ceiling - self._contrast.floor
        whole = self.value_range[1] - self.value_range[0]
        return np.where(bulk > 0, bulk, np.where(whole > 0, whole, 1.0))

    @cached_property
    def _curvature(self) -> np.ndarray | float:
        """φ″ at the pixels where it is least, for a fidelity that grows faster than linearly."""
        if not self.task.fidelity.takes_counts:
            return 1.0
        return 1 / np.maximum(self._contrast.ceiling, self._width)

    @cached_property
    def _outliers(self) -> list[Outliers]:
        if not self.task.fidelity.ignores_outliers:  # The others' bounds do not lean on the range.
            return []
        floor, ceiling = self._contrast.floor, self._contrast.ceiling
        found = []
        for sign, edge, extremes in zip((-1, 1), (floor, ceiling), self.value_range, strict=True):
            far = sign * (extremes - edge) > _OUTLIER_REACH * (ceiling - floor)
            for sample in np.flatnonzero(far).tolist():
                fence = edge[sample] + sign * _OUTLIER_FENCE * (ceiling - floor)[sample]
                level = float(NUMPY_DTYPES[self.problem.dtype](fence))
                if len(pixels := self._beyond(sample, sign, level)):
                    found.append(Outliers(sample, sign, pixels, level, extremes[sample]))
        return found

    def _within_bounds(self, values: np.ndarray) -> np.ndarray:
        """Clip in the precision of the values, as the iteration does."""
        box = self.task.bounds
        return (values if box is None else values.clip(box.lower, box.upper)).astype(float)

    def _clip_to_bounds(self, values: Any) -> None:
        if (box := self.task.bounds) is not None:
            values[...] = values.clip(box.lower, box.upper)

    def _graph(self, sample: int) -> PixelGraph:
        return PixelGraph(self.spatial_shape, self.spacing, partial(self._lam_at, sample))
