"""The operators of second-order total generalised variation (TGV).

Its variable holds the image u and a vector field v as 1 + d planes, just before the spatial axes.
"""

import math
from itertools import combinations

import numpy as np
import torch
from torch import Tensor

from torchpdhg.operators._base import LinearOperator
from torchpdhg.operators._gradient import Gradient


class SecondOrder(LinearOperator):
    """(u, v) ↦ (Du − v, ratio·Ev), where Ev = (Dv + Dvᵀ)/2.

    Where a difference of u is the last along its axis, v is left out too, so that ramps cost
    nothing. Of Ev come the diagonal, and then √2 times the entries above it.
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


class OfImage(LinearOperator):
    """(u, v) ↦ Ku."""

    def __init__(self, inner: LinearOperator, second_order: SecondOrder) -> None:
        super().__init__(second_order.in_shape, inner.out_shape)
        self.inner, self._dims = inner, second_order.spatial_dims

    def _apply(self, x: Tensor) -> Tensor:
        return self.inner.apply(x.select(-self._dims - 1, 0))

    def _adjoint(self, y: Tensor) -> Tensor:
        return with_zero_field(self.inner.adjoint(y), self._dims)

    def _norm(self) -> float:
        return self.inner.norm()


def with_zero_field(image: Tensor, dims: int) -> Tensor:
    """Return the variable (u, v) with u = `image` and v = 0."""
    return torch.nn.functional.pad(image.unsqueeze(-dims - 1), [0, 0] * dims + [0, dims])
