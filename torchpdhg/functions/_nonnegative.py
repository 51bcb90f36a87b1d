"""A function of single entries, some of which may not be negative."""

import math
from typing import Any

import torch
from torch import Tensor

from torchpdhg._tensors import Parameter, as_tensor, like
from torchpdhg.functions._base import Derived, Function
from torchpdhg.functions._numerics import indicator


class Nonnegative(Derived):
    """h(x) where the `constrained` entries are zero or more. Each term of h is least at zero."""

    def __init__(self, inner: Function, constrained: Any) -> None:
        super().__init__(inner)
        self.lower, self.lipschitz = torch.where(as_tensor(constrained), 0.0, -math.inf), math.inf

    def terms(self, x: Tensor) -> Tensor:
        return self.inner.terms(x) + indicator(x >= self.lower, x)

    def prox(self, x: Tensor, step: Parameter) -> Tensor:
        return self._clipped(self.inner.prox(x, step))

    def conjugate_terms(self, y: Tensor) -> Tensor:
        return self.inner.conjugate_terms(self._clipped(y))

    def dual_excess(self, y: Tensor) -> Tensor:
        return self.inner.dual_excess(self._clipped(y))

    def _clipped(self, x: Tensor) -> Tensor:
        return x.clamp(min=like(self.lower, x))
