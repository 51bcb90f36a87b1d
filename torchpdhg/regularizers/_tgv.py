"""Second-order total generalised variation, after Bredies, Kunisch and Pock."""

import math
from collections.abc import Callable
from itertools import combinations
from typing import cast

import numpy as np
import torch
from torch import Tensor

from torchpdhg._checks import check_positive
from torchpdhg._tensors import Parameter, Shape
from torchpdhg.functions import L21, Function
from torchpdhg.functions._weighted import WeightedSum
from torchpdhg.operators import Gradient, LinearOperator
from torchpdhg.regularizers._base import Regularizer, StepScales
from torchpdhg.regularizers._grid import Grid

DEFAULT_RATIO = 2.0
_FIELD = 0.13  # v moves this share of the distance that Du could, and its step is sized for that.


class TGV(Regularizer):
    """min_v Σ‖Dx − v‖₂ + ratio·Σ‖Ev‖₂, which keeps ramps and edges. Its short name is "tgv".

    v is a vector field and Ev = (Dv + Dvᵀ)/2. The last difference along each axis is left out of
    Dx − v, so a ramp costs nothing. Its value `TGV()(x)` takes a solve for v, so it is far slower
    than the others', and up to 0.1% too high.

    Args:
        ratio: The weight of the second order over that of the first.

    Example:
        >>> import torch
        >>> ramp, step = torch.arange(6.0)[None], (torch.arange(6.0)[None] > 2).float()
        >>> round(float(TGV()(ramp)), 2), round(float(TGV()(step)), 2)
        (0.0, 1.0)
    """

    def __init__(self, ratio: float = DEFAULT_RATIO) -> None:
        check_positive("ratio", ratio)
        self.ratio = float(ratio)

    def function(self, grid: Grid) -> Function:
        return _BothOrders(grid.norm_axes, grid.spatial_dims)

    def operator(self, grid: Grid) -> LinearOperator:
        return SecondOrder(grid.gradient, self.ratio)

    def field_count(self, grid: Grid) -> int:
        return grid.spatial_dims

    def step_scales(self, operator: LinearOperator) -> StepScales:
        A = cast(SecondOrder, operator)
        dims, norm = A.spatial_dims, A.gradient.norm() or 1.0
        field = _FIELD * norm
        second = 1 / (field * self.ratio)
        planes = [1.0] * dims + [second] * (dims * (dims + 1) // 2)
        return StepScales(A.scaled_norm(field, second), norm, [field] * dims, planes)


class _BothOrders(WeightedSum):
    """The Euclidean norms of the first d planes, plus those of the others."""

    def __init__(self, axes: Shape, spatial_dims: int) -> None:
        self.weight, self._unit = 1.0, L21(dim=axes)
        self._dims, self._axis = spatial_dims, -spatial_dims - 1

    def terms(self, x: Tensor) -> Tensor:
        return self._map(L21.terms, x).sum(self._axis, keepdim=True)

    def conjugate_terms(self, y: Tensor) -> Tensor:
        return self._map(L21.conjugate_terms, y).sum(self._axis, keepdim=True)

    def conjugate_prox(self, y: Tensor, step: Parameter) -> Tensor:
        return self._map(lambda h, part: h.conjugate_prox(part, 1.0), y)  # a projection

    def prox(self, x: Tensor, step: Parameter) -> Tensor:
        return x - step * self.conjugate_prox(x / step, 1.0)

    def dual_excess(self, y: Tensor) -> Tensor:
        return self._map(lambda h, part: h.dual_excess(part).expand_as(part), y)

    def _map(self, action: Callable[[L21, Tensor], Tensor], y: Tensor) -> Tensor:
        h, parts = self._unit.with_parameters(weight=self.weight), [self._dims]
        return torch.cat([action(h, p) for p in y.tensor_split(parts, self._axis)], self._axis)


class SecondOrder(LinearOperator):
    """(u, v) ↦ (Du − v, ratio·Ev), where the variable holds u and v as 1 + d planes.

    Of Ev come the diagonal, and then √2 times the entries above it.
    """

    def __init__(self, gradient: Gradient, ratio: float) -> None:
        self.gradient, self.ratio, dims = gradient, ratio, gradient.spatial_dims
        self.spatial_dims, self._axis = dims, -dims - 1
        self._pairs = list(combinations(range(dims), 2))
        leading, size = gradient.in_shape[:-dims], gradient.in_shape[-dims:]
        self._differences = Gradient(size, gradient.spacing)
        planes = 2 * dims + len(self._pairs)
        super().__init__((*leading, 1 + dims, *size), (*leading, planes, *size))

    def _apply(self, x: Tensor) -> Tensor:
        axis, dims = self._axis, self.spatial_dims
        du, *dv = (part.unbind(axis) for part in self._differences.apply(x).unbind(axis - 1))
        first = [du[k] - self._interior(x.select(axis, 1 + k), k) for k in range(dims)]
        diagonal = [self.ratio * dv[k][k] for k in range(dims)]
        shear = [self.ratio / math.sqrt(2) * (dv[j][k] + dv[k][j]) for j, k in self._pairs]
        return torch.stack(first + diagonal + shear, axis)

    def _adjoint(self, y: Tensor) -> Tensor:
        axis, dims, planes = self._axis, self.spatial_dims, y.unbind(self._axis)
        flux = {(k, k): self.ratio * planes[dims + k] for k in range(dims)}
        for (j, k), plane in zip(self._pairs, planes[2 * dims :], strict=True):
            flux[j, k] = flux[k, j] = self.ratio / math.sqrt(2) * plane
        rows = [*planes[:dims], *(flux[j, k] for j in range(dims) for k in range(dims))]
        x = self._differences.adjoint(torch.stack(rows, axis).unflatten(axis, (1 + dims, dims)))
        for k in range(dims):
            x.select(axis, 1 + k).sub_(self._interior(planes[k], k))
        return x

    def _norm(self) -> float:
        return self.scaled_norm(1.0, 1.0)

    def scaled_norm(self, field: float, second: float) -> float:
        """Bound the norm when v is multiplied by `field`, and the second output by `second`."""
        D = self.gradient.norm()
        return float(np.linalg.norm([[D, field], [0.0, second * self.ratio * D * field]], 2))

    def _interior(self, plane: Tensor, direction: int) -> Tensor:
        plane = plane.clone()
        plane.select(direction - self.spatial_dims, -1).zero_()
        return plane
