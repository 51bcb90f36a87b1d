"""The loss of quantile regression."""

from typing import Any

import torch
from torch import Tensor

from torchpdhg._tensors import Parameter, as_parameter, tensor_like, value_range
from torchpdhg.functions._base import Termwise
from torchpdhg.functions._numerics import clamp, indicator, ratio, rounding


class Pinball(Termwise):
    """The loss of quantile regression, Σ weight·max(q·r, (q − 1)·r) with r = offset − x.

    Args:
        weight: The weight of each term, zero or more.
        offset: The observations.
        quantile: q, from 0 to 1. The constant x with the least loss is their q-quantile.

    Example:
        >>> Pinball(quantile=0.75).value(torch.tensor([-4.0, 4.0]))
        tensor(4., dtype=torch.float64)
    """

    elementwise = True

    def __init__(self, weight: Any = 1.0, offset: Any = 0.0, *, quantile: Any = 0.5) -> None:
        self.weight = as_parameter(weight, "weight", nonnegative=True)
        self.quantile = as_parameter(quantile, "quantile")
        lowest, highest = value_range(self.quantile)
        if lowest < 0 or highest > 1:
            raise ValueError("quantile must lie between 0 and 1")
        self._hold(-self.quantile * self.weight, (1 - self.quantile) * self.weight, offset)

    @classmethod
    def from_slopes(cls, left: Any, right: Any, offset: Any) -> "Pinball":
        """Internal: Σ max(left·e, right·e) with e = x − offset, for left ≤ 0 ≤ right."""
        loss = cls.__new__(cls)
        loss._hold(left, right, offset)
        return loss

    def _hold(self, left: Any, right: Any, offset: Any) -> None:
        self.left, self.right = as_parameter(left, "weight"), as_parameter(right, "weight")
        self.offset = as_parameter(offset, "offset")

    def terms(self, x: Tensor) -> Tensor:
        left, right = self._slopes(x)
        error = x - tensor_like(self.offset, x)
        return torch.maximum(left * error, right * error)

    def prox(self, x: Tensor, step: Parameter) -> Tensor:
        left, right = self._slopes(x)
        return clamp(tensor_like(self.offset, x), x - step * right, x - step * left)

    def conjugate_terms(self, y: Tensor) -> Tensor:
        inside = self.dual_excess(y) <= 1 + rounding(y)
        return y * tensor_like(self.offset, y) + indicator(inside, y)

    def conjugate_prox(self, y: Tensor, step: Parameter) -> Tensor:
        return (y - step * tensor_like(self.offset, y)).clamp(*self._slopes(y))

    def dual_excess(self, y: Tensor) -> Tensor:
        left, right = self._slopes(y)
        return torch.maximum(ratio(-y, left.abs()), ratio(y, right.abs()))

    def _slopes(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return tensor_like(self.left, x), tensor_like(self.right, x)
