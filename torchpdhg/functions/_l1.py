"""The weighted ℓ1 distance."""

from typing import Any

from torch import Tensor

from torchpdhg._tensors import Parameter, as_parameter, like, tensor_like
from torchpdhg.functions._numerics import clamp, indicator, ratio, rounding
from torchpdhg.functions._weighted import WeightedSum


class L1(WeightedSum):
    """The ℓ1 distance, Σ weight·|x − offset|.

    Args:
        weight: The weight of each term, zero or more.
        offset: The point from which the distance is taken.

    Example:
        >>> import torch
        >>> L1(2.0).prox(torch.tensor([-3.0, 0.5, 3.0]), 0.5)
        tensor([-2.,  0.,  2.])
    """

    elementwise = True

    def __init__(self, weight: Any = 1.0, offset: Any = 0.0) -> None:
        self.weight = as_parameter(weight, "weight", nonnegative=True)
        self.offset = as_parameter(offset, "offset")

    def terms(self, x: Tensor) -> Tensor:
        return like(self.weight, x) * (x - like(self.offset, x)).abs()

    def prox(self, x: Tensor, step: Parameter) -> Tensor:
        # As a median, the result is exactly the offset or is as precise as x, however far they are.
        threshold = step * like(self.weight, x)
        return clamp(tensor_like(self.offset, x), x - threshold, x + threshold)

    def conjugate_terms(self, y: Tensor) -> Tensor:
        return y * like(self.offset, y) + indicator(self.dual_excess(y) <= 1 + rounding(y), y)

    def conjugate_prox(self, y: Tensor, step: Parameter) -> Tensor:
        weight = like(self.weight, y)
        return clamp(y - step * like(self.offset, y), -weight, weight)

    def dual_excess(self, y: Tensor) -> Tensor:
        return ratio(y.abs(), like(self.weight, y))
