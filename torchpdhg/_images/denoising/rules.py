"""The step rule and the certificate of denoising: min_x Σ w·φ(x − data) + Σ r·|Dx|.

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
from torchpdhg._core.problem import Problem
from torchpdhg._core.state import Point, Steps
from torchpdhg._core.structure import Accelerator, Structure, Tuning
from torchpdhg._images.contrast import Contrast
from torchpdhg._images.denoising.outliers import Grid, Spikes
from torchpdhg._tensors import NUMPY_DTYPES, Shape
from torchpdhg.functions import SquaredL2

# At the best steps, f's share of the gap over g's is about this over √iterations. With ℓ2 it is
# quadratic in the error, and so small, except in holes: the two values are for none, and for a
# share of `_MANY_HOLES` or more.
_L1_GAP_RATIO, _L2_GAP_RATIOS, _MANY_HOLES = 150.0, (1.0, 80.0), 0.04
# Without the curvature of ℓ2 the iterates oscillate, and more relaxation damps that less.
_L1_RELAXATION, _L2_RELAXATION = 1.75, 1.9
# In widths of the bulk: how far out spikes begin, and how far the farthest must be to matter.
_SPIKE_FENCE, _SPIKE_REACH = 0.5, 3.0
# A check costs the kernel and its threads some iterations, and Python some pixel updates.
_SUMS_COST, _CHECK_PIXELS, _COSTLIEST_CHECK = 10, 60_000, 32
COARSEST_ROUNDING = 1e-6  # of the bulk's width; beyond it the iteration runs on centred data


class Sums(NamedTuple):
    """What the certificate needs of a point, with v = Dᵀy. Every fused kernel returns these."""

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


class Weights(NamedTuple):
    """Per sample: the means of w and of r, and the share of pixels with next to no w."""

    fidelity: np.ndarray
    radius: np.ndarray
    holes: np.ndarray


class DenoisingRules(Structure, ABC):
    """TV-L1 or ROF, where each sample is one channel or a set of coupled channels.

    A subclass says where the pixels are. Indices count a sample's entries in row-major order.
    """

    value_range: tuple[np.ndarray, np.ndarray]
    _contrast: Contrast
    _weights: Weights

    def __init__(self, problem: Problem, accelerate: Accelerator) -> None:
        super().__init__(problem, accelerate)
        A: Any = problem.A
        self.quadratic = isinstance(problem.f, SquaredL2)
        self.spacing: tuple[float, ...] = A.spacing
        self.spatial_shape: Shape = A.in_shape[-A.spatial_dims :]
        self.channels = math.prod(A.in_shape[: -A.spatial_dims])
        self.check_cost = min(_SUMS_COST + _CHECK_PIXELS / math.prod(A.in_shape), _COSTLIEST_CHECK)

    @abstractmethod
    def _beyond(self, sample: int, sign: int, level: float) -> np.ndarray:
        """Return the sorted indices of the pixels where sign·(data − level) > 0."""

    @abstractmethod
    def _weight_at(self, sample: int, indices: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _dual_at(self, point: Point, sample: int, indices: np.ndarray) -> np.ndarray: ...

    def tuning(self, precondition: bool) -> Tuning:
        if self.quadratic:
            ratio = 6 * self._weights.fidelity / (self.problem.A.norm() or 1.0)
            gap_ratio = np.interp(self._weights.holes, (0, _MANY_HOLES), _L2_GAP_RATIOS)
        else:
            # y is about as long as the radius, and x moves about as far as neighbours differ.
            distance = np.maximum(self._contrast.roughness, 0.01 * self._width)
            ratio, gap_ratio = 1.5 * self._weights.radius / distance, np.asarray(_L1_GAP_RATIO)
        relaxation = _L2_RELAXATION if self.quadratic else _L1_RELAXATION
        return Tuning("pdhg", relaxation, np.where(ratio > 0, ratio, 1.0), gap_ratio, 0.5)

    def resolution(self) -> np.ndarray:
        offset = np.abs(self._contrast.median) / self._width
        return torch.finfo(self.problem.dtype).eps * np.maximum(offset, 1.0)

    def conclude(self, table: np.ndarray, point: Point, steps: Steps) -> Measures:
        sums = Sums(*table.T)
        bound = sums.bound.copy()
        for spikes in self._spikes:
            overflow = (sums.inflow if spikes.sign > 0 else sums.outflow)[spikes.sample]
            dual_at = partial(self._dual_at, point, spikes.sample)
            bound[spikes.sample] += spikes.refund(self._grid(spikes.sample), dual_at, overflow)
        # If y overshoots its ball by a factor, it bounds an objective at most that much larger.
        bound /= np.sqrt(np.maximum(sums.reach, 1.0))
        residual = measures.kkt_error(
            steps, sums.primal_residual, sums.dual_residual, sums.slope, sums.drive
        )
        objective = sums.fidelity + sums.variation
        return Measures(objective, bound, residual, sums.variation - sums.coupling)

    def _lowered_spikes(self) -> Iterator[tuple[int, np.ndarray, float]]:
        """Yield (sample, pixels, value) for the start: at the bulk's step, a fall takes ages."""
        for spikes in self._spikes:
            doomed = spikes.doomed(self._grid(spikes.sample), self._weights.radius[spikes.sample])
            yield spikes.sample, doomed, spikes.level

    @cached_property
    def _width(self) -> np.ndarray:
        """The range of the bulk of the pixels, or failing that of all; one for a constant image."""
        bulk = self._contrast.ceiling - self._contrast.floor
        whole = self.value_range[1] - self.value_range[0]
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
                if len(pixels := self._beyond(sample, sign, level)):
                    found.append(Spikes(sample, sign, pixels, level, extremes[sample]))
        return found

    def _grid(self, sample: int) -> Grid:
        return Grid(self.spatial_shape, self.spacing, partial(self._weight_at, sample))
