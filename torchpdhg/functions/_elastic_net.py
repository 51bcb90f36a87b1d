"""The elastic net penalty."""

import math
from typing import Any

import torch
from torch import Tensor

from torchpdhg._tensors import Parameter, as_parameter, like, tensor_like, value_range
from torchpdhg.functions._base import Termwise
from torchpdhg.functions._numerics import ratio, rounding


class ElasticNet(Termwise):
    """The elastic net penalty, Σ l1·|x| + ½·l2·x².

    Args:
        l1: The weights of the absolute values, zero or more.
        l2: The weights of the squares, zero or more.

    Example:
        >>> ElasticNet(1.0, 1.0).prox(torch.tensor([-3.0, 0.5, 5.0]), 1.0)
        tensor([-1.,  0.,  2.])
    """

    elementwise = True

    def __init__(self, l1: Any = 1.0, l2: Any = 1.0) -> None:
        self.l1 = as_parameter(l1, "l1", nonnegative=True)
        self.l2 = as_parameter(l2, "l2", nonnegative=True)
        self.strong_convexity = value_range(self.l2)[0]
        self.lipschitz = math.inf if value_range(self.l1)[1] else value_range(self.l2)[1]

    def terms(self, x: Tensor) -> Tensor:
        return like(self.l1, x) * x.abs() + like(self.l2, x) / 2 * x.square()

    def prox(self, x: Tensor, step: Parameter) -> Tensor:
        threshold = step * like(self.l1, x)
        return (x - x.clamp(-threshold, threshold)) / (1 + step * like(self.l2, x))

    def conjugate_terms(self, y: Tensor) -> Tensor:
        l1 = like(self.l1, y)
        beyond = y.abs() - l1
        beyond = torch.where(beyond > rounding(y) * l1, beyond, 0.0)
        return ratio(beyond.square(), 2 * like(self.l2, y))

    def conjugate_prox(self, y: Tensor, step: Parameter) -> Tensor:
        l1, l2 = like(self.l1, y), like(self.l2, y)
        inside = y.clamp(-l1, l1)
        return inside + (y - inside) * (l2 / (l2 + step))

    def dual_excess(self, y: Tensor) -> Tensor:
        return torch.where(tensor_like(self.l2, y) > 0, 0.0, ratio(y.abs(), like(self.l1, y)))
