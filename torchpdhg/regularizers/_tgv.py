"""Second-order total generalised variation, after Bredies, Kunisch and Pock."""

import math
from collections.abc import Callable, Sequence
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
from torchpdhg.regularizers._inverse import GradientInverse, HasInverse, Inverse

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


class SecondOrder(HasInverse):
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

    def inverse(self) -> Inverse:
        return _SecondOrderInverse(self)

    def _interior(self, plane: Tensor, direction: int) -> Tensor:
        plane = plane.clone()
        plane.select(direction - self.spatial_dims, -1).zero_()
        return plane


class _SecondOrderInverse(Inverse):
    """Solves for the first order from the image's part of r, and then for the second."""

    def __init__(self, operator: SecondOrder) -> None:
        self._A, self._dims, gradient = operator, operator.spatial_dims, operator.gradient
        self._differences, self._poisson = gradient, GradientInverse(gradient)
        # ‖Du − v‖² ≤ 2‖Du‖² + 2‖v‖², and ‖Ev‖ ≤ ‖Dv‖.
        field = _FIELD * (gradient.norm() or 1.0)
        self.normal_bound = ((0.0, 2.0), *[(2.0, field**-2)] * self._dims)

    def null_part(self, r: Tensor) -> Tensor:
        """The null space holds the affine images, each with its slope as the field."""
        axis, part = -self._dims - 1, torch.zeros_like(r)
        image, *fields = r.unbind(axis)
        part.select(axis, 0).copy_(self._mean(image))
        for k, (field, step) in enumerate(zip(fields, self._differences.spacing, strict=True)):
            size = field.shape[k - self._dims]
            ramp = step * (torch.arange(size, dtype=r.dtype, device=r.device) - (size - 1) / 2)
            ramp = ramp.reshape(size, *(1,) * (self._dims - 1 - k))
            slope = self._mean(image * ramp + field) / (ramp.square().mean() + 1)
            part.select(axis, 0).add_(slope * ramp)
            part.select(axis, 1 + k).copy_(slope)
        return part

    def solve(self, r: Tensor) -> Tensor:
        axis, dims = -self._dims - 1, self._dims
        first = self._poisson.solve(r.select(axis, 0))
        flux = self._symmetric_flux((r.narrow(axis, 1, dims) + first).unbind(axis))
        shear = [math.sqrt(2) * flux[j][k] for j, k in combinations(range(dims), 2)]
        second = torch.stack([flux[k][k] for k in range(dims)] + shear, axis)
        return torch.cat([first, second / self._A.ratio], axis)

    def _symmetric_flux(self, sources: Sequence[Tensor]) -> list[list[Tensor]]:
        """Return a symmetric F with Σₖ Dₖᵀ F[j][k] = sources[j], each of which sums to zero.

        A running sum along axis j gives F[j][j], if each line along that axis sums to zero. The
        entries off the diagonal see to that.
        """
        axis, dims, spacing = -self._dims - 1, self._dims, self._differences.spacing
        flux = [[torch.zeros_like(sources[0])] * dims for _ in range(dims)]
        for j, source in enumerate(sources):
            lines = source.mean(j - dims, keepdim=True).expand_as(source)
            for k, part in enumerate(self._poisson.solve(lines).unbind(axis)):
                if k != j:
                    # Dₖᵀ ignores the last entry, so it can keep the sums of source k's lines.
                    part.select(k - dims, -1).sub_(part.sum(k - dims))
                    flux[j][k] = flux[k][j] = flux[j][k] + part
        for j, source in enumerate(sources):
            rest = source - self._differences.adjoint(torch.stack(flux[j], axis))
            flux[j][j] = -spacing[j] * rest.cumsum(j - dims)
        return flux

    def _mean(self, plane: Tensor) -> Tensor:
        return plane.mean(tuple(range(-self._dims, 0)), keepdim=True)
