"""The loss of quantile regression."""

from typing import Any

import torch
from torch import Tensor

from torchpdhg._tensors import Parameter, as_parameter, like, tensor_like
from torchpdhg.functions._base import Termwise, indicator, ratio, rounding


class Pinball(Termwise):
    """Σ weight·max(q·r, (q − 1)·r) with r = target − x, which is least at the q-quantile.

    `weight` and `target` are numbers or broadcast against x.

    Example:
        >>> Pinball(quantile=0.75).value(torch.tensor([-4.0, 4.0]))
        tensor(4., dtype=torch.float64)
    """

    elementwise = True

    def __init__(self, weight: Any = 1.0, target: Any = 0.0, quantile: float = 0.5) -> None:
        self.weight = as_parameter(weight, "weight", nonnegative=True)
        self.target = as_parameter(target, "target")
        self.quantile = float(quantile)
        if not 0 < self.quantile < 1:
            raise ValueError(f"quantile must lie strictly between 0 and 1, but is {quantile!r}")

    def terms(self, x: Tensor) -> Tensor:
        left, right = self._slopes(x)
        error = x - like(self.target, x)
        return torch.maximum(left * error, right * error)

    def prox(self, x: Tensor, step: Parameter) -> Tensor:
        left, right = self._slopes(x)
        return torch.clamp(tensor_like(self.target, x), x - step * right, x - step * left)

    def conjugate_terms(self, y: Tensor) -> Tensor:
        return y * like(self.target, y) + indicator(self.dual_excess(y) <= 1 + rounding(y), y)

    def conjugate_prox(self, y: Tensor, step: Parameter) -> Tensor:
        return (y - step * like(self.target, y)).clamp(*self._slopes(y))

    def dual_excess(self, y: Tensor) -> Tensor:
        left, right = self._slopes(y)
        return torch.maximum(ratio(-y, -left), ratio(y, right))

    def _slopes(self, x: Tensor) -> tuple[Any, Any]:
        weight = like(self.weight, x)
        return -self.quantile * weight, (1 - self.quantile) * weight
