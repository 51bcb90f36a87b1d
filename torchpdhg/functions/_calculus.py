"""The conjugate of a function, and its sum with a linear one. Both keep the prox."""

import math

from torch import Tensor

from torchpdhg._tensors import Parameter, like
from torchpdhg.functions._base import Derived, Function, shifted_terms
from torchpdhg.functions._numerics import grouped

# Pickles of release 0.1.0 look for these here.
from torchpdhg.functions._base import Scaled, Translated  # noqa: F401  # isort: skip


class Conjugate(Derived):
    """The conjugate of h as a function of its own: h*(y) = sup_x ⟨x, y⟩ − h(x).

    Args:
        h: Any function. If it has no `conjugate`, the result has a prox but no value.

    Example:
        >>> import torch
        >>> from torchpdhg.functions import L1
        >>> Conjugate(L1()).prox(torch.tensor([-3.0, 0.5]), 1.0)
        tensor([-1.0000,  0.5000])
    """

    def __init__(self, h: Function) -> None:
        super().__init__(h)
        self.strong_convexity = 1 / h.lipschitz if h.lipschitz else 0.0
        self.lipschitz = 1 / h.strong_convexity if h.strong_convexity else math.inf

    @property
    def has_conjugate(self) -> bool:
        return True

    def terms(self, x: Tensor) -> Tensor:
        return self.inner.conjugate_terms(x)

    def prox(self, x: Tensor, step: Parameter) -> Tensor:
        return self.inner.conjugate_prox(x, step)

    def gradient(self, x: Tensor) -> Tensor:
        return self.inner.conjugate_gradient(x)

    def conjugate_terms(self, y: Tensor) -> Tensor:
        return self.inner.terms(y)

    def conjugate_prox(self, y: Tensor, step: Parameter) -> Tensor:
        return self.inner.prox(y, step)

    def conjugate_gradient(self, y: Tensor) -> Tensor:
        return self.inner.gradient(y)


class Tilted(Derived):
    """h(x) + ⟨slope, x⟩."""

    def __init__(self, inner: Function, slope: Parameter) -> None:
        super().__init__(inner)
        self.slope = slope

    def terms(self, x: Tensor) -> Tensor:
        terms = self.inner.terms(x)
        return terms + grouped(x * like(self.slope, x), terms)

    def prox(self, x: Tensor, step: Parameter) -> Tensor:
        return self.inner.prox(x - step * like(self.slope, x), step)

    def gradient(self, x: Tensor) -> Tensor:
        return self.inner.gradient(x) + like(self.slope, x)

    def conjugate_terms(self, y: Tensor) -> Tensor:
        return shifted_terms(Conjugate(self.inner), y, like(self.slope, y))

    def conjugate_prox(self, y: Tensor, step: Parameter) -> Tensor:
        slope = like(self.slope, y)
        return slope + self.inner.conjugate_prox(y - slope, step)

    def conjugate_gradient(self, y: Tensor) -> Tensor:
        return self.inner.conjugate_gradient(y - like(self.slope, y))
