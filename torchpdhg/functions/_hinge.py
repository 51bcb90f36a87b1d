"""The hinge loss."""

from typing import Any

import torch
from torch import Tensor

from torchpdhg._tensors import Parameter, as_parameter, like, tensor_like
from torchpdhg.functions._base import Termwise
from torchpdhg.functions._numerics import indicator, rounding


class Hinge(Termwise):
    """The hinge loss, Σ weight·max(0, 1 − labels·x).

    Args:
        weight: The weight of each term, zero or more.
        labels: The class of each entry, −1 or 1.

    Example:
        >>> Hinge(labels=torch.tensor([1.0, -1.0])).value(torch.tensor([2.0, 2.0]))
        tensor(3., dtype=torch.float64)
    """

    elementwise = True

    def __init__(self, weight: Any = 1.0, labels: Any = 1.0) -> None:
        self.weight = as_parameter(weight, "weight", nonnegative=True)
        self.labels = as_parameter(labels, "labels")
        if not (torch.as_tensor(self.labels).abs() == 1).all():
            raise ValueError("the labels of Hinge must be -1 or 1; for 0 and 1 pass 2 * labels - 1")

    def terms(self, x: Tensor) -> Tensor:
        return like(self.weight, x) * (1 - like(self.labels, x) * x).clamp(min=0)

    def prox(self, x: Tensor, step: Parameter) -> Tensor:
        labels = like(self.labels, x)
        margin = labels * x
        return labels * torch.minimum(margin.clamp(min=1), margin + step * like(self.weight, x))

    def conjugate_terms(self, y: Tensor) -> Tensor:
        signed, weight = like(self.labels, y) * y, like(self.weight, y)
        margin = rounding(y) * weight
        return signed + indicator((signed <= margin) & (signed >= -weight - margin), y)

    def conjugate_prox(self, y: Tensor, step: Parameter) -> Tensor:
        labels = like(self.labels, y)
        return labels * torch.maximum(
            (labels * y - step).clamp(max=0), -tensor_like(self.weight, y)
        )
