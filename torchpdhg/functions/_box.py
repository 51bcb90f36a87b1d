"""Indicators of boxes and of single points."""

import math
from typing import Any

import torch
from torch import Tensor

from torchpdhg._tensors import Parameter, as_parameter, like, tensor_like, value_range
from torchpdhg.functions._base import Termwise
from torchpdhg.functions._numerics import indicator, rounding


class Box(Termwise):
    """Zero where lower ≤ x ≤ upper, and infinite elsewhere. As g it bounds Ax.

    Args:
        lower: The lower bounds. None or −∞ means no bound.
        upper: The upper bounds. None or ∞ means no bound.

    Example:
        >>> Box(0.0, 1.0).prox(torch.tensor([-1.0, 0.5, 2.0]), 1.0)
        tensor([0.0000, 0.5000, 1.0000])
    """

    elementwise = True

    def __init__(self, lower: Any = None, upper: Any = None) -> None:
        self.lower = as_parameter(-math.inf if lower is None else lower, "lower", finite=False)
        self.upper = as_parameter(math.inf if upper is None else upper, "upper", finite=False)
        unreachable = (
            value_range(self.lower)[1] == math.inf or value_range(self.upper)[0] == -math.inf
        )
        if unreachable or torch.as_tensor(self.lower > self.upper).any():
            raise ValueError("the box is empty: each lower bound must be at most its upper bound")

    def terms(self, x: Tensor) -> Tensor:
        nearest = self.prox(x, 1.0)
        return indicator((x - nearest).abs() <= rounding(x) * nearest.abs(), x)

    def prox(self, x: Tensor, step: Parameter) -> Tensor:
        return x.clamp(tensor_like(self.lower, x), tensor_like(self.upper, x))

    def conjugate_terms(self, y: Tensor) -> Tensor:
        corner = torch.where(y > 0, tensor_like(self.upper, y), tensor_like(self.lower, y))
        return torch.where(y == 0, 0.0, y * corner)

    def conjugate_prox(self, y: Tensor, step: Parameter) -> Tensor:
        return y - y.clamp(step * tensor_like(self.lower, y), step * tensor_like(self.upper, y))


class Equality(Box):
    """Zero where x = offset, and infinite elsewhere. As g it states the constraint Ax = offset.

    Args:
        offset: The values that x must take.

    Example:
        >>> Equality(torch.tensor([1.0, 2.0])).conjugate(torch.tensor([3.0, 4.0]))
        tensor(11., dtype=torch.float64)
    """

    def __init__(self, offset: Any = 0.0) -> None:
        self.offset = self.lower = self.upper = as_parameter(offset, "offset")

    def conjugate_prox(self, y: Tensor, step: Parameter) -> Tensor:
        return y - step * like(self.offset, y)
