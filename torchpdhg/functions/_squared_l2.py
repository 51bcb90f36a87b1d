"""The weighted squared distance."""

from functools import cached_property
from typing import Any

from torch import Tensor

from torchpdhg._tensors import Parameter, as_parameter, like, value_range
from torchpdhg.functions._numerics import ratio
from torchpdhg.functions._weighted import WeightedSum


class SquaredL2(WeightedSum):
    """Half the squared distance, ½ Σ weight·(x − offset)².

    Args:
        weight: The weight of each term, zero or more.
        offset: The point from which the distance is taken.

    Example:
        >>> import torch
        >>> SquaredL2(offset=1.0).prox(torch.tensor([3.0]), 1.0)
        tensor([2.])
    """

    elementwise = True

    def __init__(self, weight: Any = 1.0, offset: Any = 0.0) -> None:
        self.weight = as_parameter(weight, "weight", nonnegative=True)
        self.offset = as_parameter(offset, "offset")

    @cached_property
    def strong_convexity(self) -> float:  # type: ignore[override]
        return value_range(self.weight)[0]

    @cached_property
    def lipschitz(self) -> float:  # type: ignore[override]
        return value_range(self.weight)[1]

    def terms(self, x: Tensor) -> Tensor:
        return like(self.weight, x) / 2 * (x - like(self.offset, x)).square()

    def prox(self, x: Tensor, step: Parameter) -> Tensor:
        scaled_step = step * like(self.weight, x)
        return x + scaled_step / (1 + scaled_step) * (like(self.offset, x) - x)

    def gradient(self, x: Tensor) -> Tensor:
        return like(self.weight, x) * (x - like(self.offset, x))

    def conjugate_terms(self, y: Tensor) -> Tensor:
        return y * like(self.offset, y) + ratio(y.square(), 2 * like(self.weight, y))

    def conjugate_prox(self, y: Tensor, step: Parameter) -> Tensor:
        weight = like(self.weight, y)
        return (y - step * like(self.offset, y)) * (weight / (weight + step))

    def conjugate_gradient(self, y: Tensor) -> Tensor:
        return like(self.offset, y) + y / like(self.weight, y)
