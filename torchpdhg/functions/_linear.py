"""Linear functions."""

from typing import Any

import torch
from torch import Tensor

from torchpdhg._tensors import Parameter, as_parameter, like
from torchpdhg.functions._base import Function, Termwise
from torchpdhg.functions._calculus import Tilted
from torchpdhg.functions._numerics import indicator, rounding


class Linear(Termwise):
    """The linear function Σ slope·x. Adding it to any function keeps that function's prox.

    Args:
        slope: The cost of each entry.

    Example:
        >>> from torchpdhg.functions import Box
        >>> cost = Linear(torch.tensor([1.0, -1.0])) + Box(lower=0.0)
        >>> cost.prox(torch.tensor([0.5, 0.5]), 1.0)
        tensor([0.0000, 1.5000])
    """

    elementwise = True
    lipschitz = 0.0

    def __init__(self, slope: Any) -> None:
        self.slope = as_parameter(slope, "slope")

    def terms(self, x: Tensor) -> Tensor:
        return like(self.slope, x) * x

    def prox(self, x: Tensor, step: Parameter) -> Tensor:
        return x - step * like(self.slope, x)

    def gradient(self, x: Tensor) -> Tensor:
        return torch.zeros_like(x) + like(self.slope, x)

    def conjugate_terms(self, y: Tensor) -> Tensor:
        return indicator((y - like(self.slope, y)).abs() <= rounding(y) * y.abs(), y)

    def conjugate_prox(self, y: Tensor, step: Parameter) -> Tensor:
        return self.gradient(y)

    def __add__(self, other: Function) -> Function:
        return Tilted(other, self.slope)

    __radd__ = __add__


class Zero(Linear):
    """The function that is zero everywhere.

    Example:
        >>> Zero().prox(torch.ones(2), 5.0)
        tensor([1., 1.])
    """

    def __init__(self) -> None:
        super().__init__(0.0)

    def prox(self, x: Tensor, step: Parameter) -> Tensor:
        return x
