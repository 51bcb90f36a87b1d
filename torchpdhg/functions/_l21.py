"""The sum of Euclidean norms over groups."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchpdhg._tensors import Parameter, Shape, as_parameter, like, tensor_like
from torchpdhg.functions._base import Termwise, indicator, ratio, rounding


class L21(Termwise):
    """Σ weight·‖x − offset‖₂, each norm taken along the axes `dim`.

    `weight` is one number per group: it has size 1 along `dim`. In a batch, count `dim` from the
    end. The default suits the gradient of one image, whose first axis is the direction.

    Example:
        >>> L21().value(torch.tensor([[3.0, 0.0], [4.0, 2.0]]))
        tensor(7., dtype=torch.float64)
    """

    def __init__(
        self, weight: Any = 1.0, offset: Any = 0.0, *, dim: int | Sequence[int] = 0
    ) -> None:
        self.weight = as_parameter(weight, "weight", nonnegative=True)
        self.offset = as_parameter(offset, "offset")
        self.dim = (dim,) if isinstance(dim, int) else tuple(dim)

    def terms(self, x: Tensor) -> Tensor:
        return like(self.weight, x) * self._norms(x - like(self.offset, x))

    def prox(self, x: Tensor, step: Parameter) -> Tensor:
        return x - self._project(x - like(self.offset, x), step * like(self.weight, x))

    def conjugate_terms(self, y: Tensor) -> Tensor:
        inside = self.dual_excess(y) <= 1 + rounding(y)
        return (y * like(self.offset, y)).sum(self.dim, keepdim=True) + indicator(inside, y)

    def conjugate_prox(self, y: Tensor, step: Parameter) -> Tensor:
        if isinstance(self.offset, Tensor) or self.offset:
            y = y - step * like(self.offset, y)
        return self._project(y, self.weight)

    def dual_excess(self, y: Tensor) -> Tensor:
        return ratio(self._norms(y), like(self.weight, y))

    def check_shape(self, shape: Shape) -> None:
        super().check_shape(shape)
        if not self.dim or not all(-len(shape) <= axis < len(shape) for axis in self.dim):
            raise ValueError(f"L21 has dim={self.dim}, but its argument has shape {shape}")
        if isinstance(self.weight, Tensor):
            sizes = (1,) * (len(shape) - self.weight.ndim) + tuple(self.weight.shape)
            if any(sizes[axis] != 1 for axis in self.dim):
                raise ValueError(
                    f"L21 takes one weight per group, so its weight needs size 1 along "
                    f"dim={self.dim}, but has shape {sizes}"
                )

    def _norms(self, x: Tensor) -> Tensor:
        return x.square().sum(self.dim, keepdim=True).sqrt()

    def _project(self, x: Tensor, radius: Parameter) -> Tensor:
        radius = tensor_like(radius, x)
        # `tiny` keeps the root, and so its derivative, finite at zero.
        norms = (x.square().sum(self.dim, keepdim=True) + torch.finfo(x.dtype).tiny).sqrt()
        return x * (radius / torch.maximum(norms, radius))
