"""Rules that make new functions from old and keep the prox."""

import math
from typing import Any

import torch
from torch import Tensor

from torchpdhg._tensors import Parameter, as_parameter, like
from torchpdhg.functions._base import (
    Function,
    Termwise,
    check_function,
    grouped,
    rounding,
    vanishing_step,
)
from torchpdhg.functions._linear import Linear


class _Derived(Termwise):
    def __init__(self, inner: Function) -> None:
        check_function(inner)
        self.inner = inner
        self.elementwise = inner.elementwise
        self.strong_convexity = inner.strong_convexity
        self.lipschitz = inner.lipschitz

    @property
    def has_conjugate(self) -> bool:
        return self.inner.has_conjugate


class Conjugate(_Derived):
    """The conjugate of h as a function of its own: h*(y) = sup_x ⟨x, y⟩ − h(x).

    Args:
        h: Any function. If it has no `conjugate`, the result has a prox but no value.

    Example:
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


class Scaled(_Derived):
    """factor·h(x), for a positive number `factor`."""

    def __init__(self, inner: Function, factor: float) -> None:
        super().__init__(inner)
        if getattr(factor, "ndim", 0) or isinstance(factor, Function):
            raise TypeError("a function's factor must be one number; give an array as its weight")
        self.factor = float(factor)
        if not 0 < self.factor < math.inf:
            raise ValueError(f"a function's factor must be positive and finite, but is {factor}")
        self.strong_convexity *= self.factor
        self.lipschitz *= self.factor

    def terms(self, x: Tensor) -> Tensor:
        return self.factor * self.inner.terms(x)

    def prox(self, x: Tensor, step: Parameter) -> Tensor:
        return self.inner.prox(x, step * self.factor)

    def gradient(self, x: Tensor) -> Tensor:
        return self.factor * self.inner.gradient(x)

    def conjugate_terms(self, y: Tensor) -> Tensor:
        return self.factor * self.inner.conjugate_terms(y / self.factor)

    def conjugate_prox(self, y: Tensor, step: Parameter) -> Tensor:
        return self.factor * self.inner.conjugate_prox(y / self.factor, step / self.factor)

    def conjugate_gradient(self, y: Tensor) -> Tensor:
        return self.inner.conjugate_gradient(y / self.factor)

    def dual_excess(self, y: Tensor) -> Tensor:
        return self.inner.dual_excess(y / self.factor)


class Translated(_Derived):
    """h(x − offset)."""

    def __init__(self, inner: Function, offset: Any) -> None:
        super().__init__(inner)
        self.offset = as_parameter(offset, "offset")

    def terms(self, x: Tensor) -> Tensor:
        return _shifted_terms(self.inner, x, like(self.offset, x))

    def prox(self, x: Tensor, step: Parameter) -> Tensor:
        offset = like(self.offset, x)
        return offset + self.inner.prox(x - offset, step)

    def gradient(self, x: Tensor) -> Tensor:
        return self.inner.gradient(x - like(self.offset, x))

    def conjugate_terms(self, y: Tensor) -> Tensor:
        terms = self.inner.conjugate_terms(y)
        return terms + grouped(y * like(self.offset, y), terms)

    def conjugate_prox(self, y: Tensor, step: Parameter) -> Tensor:
        return self.inner.conjugate_prox(y - step * like(self.offset, y), step)

    def conjugate_gradient(self, y: Tensor) -> Tensor:
        return self.inner.conjugate_gradient(y) + like(self.offset, y)

    def dual_excess(self, y: Tensor) -> Tensor:
        return self.inner.dual_excess(y)


def _shifted_terms(function: Function, x: Tensor, offset: Any) -> Tensor:
    """Return the terms of h(x − offset), forgiving the rounding that the offset brought in."""
    shifted = x - offset
    nearest = function.prox(shifted, vanishing_step(x))
    close = (nearest - shifted).abs() <= rounding(x) * abs(offset)
    return function.terms(torch.where(close, nearest, shifted))


def add(left: Function, right: Function) -> Function:
    """Return left + right, of which one must be linear."""
    if isinstance(left, Linear):
        left, right = right, left
    if not isinstance(left, Function) or not isinstance(right, Linear):
        raise TypeError(
            "a sum of functions has no prox unless one is Linear; pass the second as f2 if it is "
            "smooth, or else as another g with an Identity operator"
        )
    return Tilted(left, right.slope)


class Tilted(_Derived):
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
        return _shifted_terms(Conjugate(self.inner), y, like(self.slope, y))

    def conjugate_prox(self, y: Tensor, step: Parameter) -> Tensor:
        slope = like(self.slope, y)
        return slope + self.inner.conjugate_prox(y - slope, step)

    def conjugate_gradient(self, y: Tensor) -> Tensor:
        return self.inner.conjugate_gradient(y - like(self.slope, y))
