"""A function times a weight that may be zero, vary between entries, or carry a gradient.

Nothing here reads a weight's values, so autograd keeps its history and no device is waited for.
"""

import copy
import math
from typing import Any, Self

import torch
from torch import Tensor

from torchpdhg._tensors import (
    Parameter,
    Shape,
    broadcasts_to,
    product,
    tensor_like,
    with_trailing_axes,
)
from torchpdhg.functions._base import Function, Termwise
from torchpdhg.functions._numerics import grouped, indicator


class WeightedSum(Termwise):
    """Σ weight·φ, for a φ that is never negative. It applies its own weight, which is faster."""

    weight: Parameter

    def with_parameters(self, **parameters: Any) -> Self:
        """Internal: a copy with other attributes, which the caller has checked."""
        twin = copy.copy(self)
        for cached in "strong_convexity", "lipschitz":
            vars(twin).pop(cached, None)
        vars(twin).update(parameters)
        return twin


def weighted(h: Function, weight: Parameter) -> Function:
    """Return weight·h. A tensor broadcasts against h's terms."""
    # A user's subclass need not apply the `weight` that it inherits.
    if isinstance(h, WeightedSum) and type(h).__module__.startswith("torchpdhg."):
        return h.with_parameters(weight=product(h.weight, weight))
    return Weighted(h, weight)


class Weighted(Termwise):
    """weight·inner(x), for any function."""

    def __init__(self, inner: Function, weight: Parameter) -> None:
        self.inner, self.weight, self.elementwise = inner, weight, inner.elementwise

    @property
    def has_conjugate(self) -> bool:
        return self.inner.has_conjugate

    def terms(self, x: Tensor) -> Tensor:
        weight = tensor_like(self.weight, x)
        return weight * with_trailing_axes(self.inner.terms(x), x).where(weight > 0, 0.0)

    def prox(self, x: Tensor, step: Parameter) -> Tensor:
        positive = tensor_like(self.weight, x) > 0
        return self.inner.prox(x, step * self._divisor(x)).where(positive, x)

    def conjugate_terms(self, y: Tensor) -> Tensor:
        weight = tensor_like(self.weight, y)
        terms = with_trailing_axes(self.inner.conjugate_terms(y / self._divisor(y)), y)
        return (weight * terms).where(weight > 0, indicator(grouped(y.abs(), terms) == 0, y))

    def conjugate_prox(self, y: Tensor, step: Parameter) -> Tensor:
        divisor = self._divisor(y)
        return tensor_like(self.weight, y) * self.inner.conjugate_prox(y / divisor, step / divisor)

    def dual_excess(self, y: Tensor) -> Tensor:
        return self.inner.dual_excess(y / self._divisor(y))

    def check_shape(self, shape: Shape) -> None:
        super().check_shape(shape)
        if isinstance(self.weight, Tensor):
            origin = self.weight.new_zeros(shape)
            terms = with_trailing_axes(self.inner.terms(origin), origin)
            if not broadcasts_to(tuple(self.weight.shape), tuple(terms.shape)):
                raise ValueError(
                    f"the weight varies within what {type(self.inner).__name__}.value adds up; "
                    "give one weight per sample, or have value and conjugate return one term per "
                    "pixel, with all axes kept"
                )

    def _divisor(self, x: Tensor) -> Parameter:
        """Replace zeros by a weight so small that the derivative there is the one-sided one."""
        small = math.sqrt(torch.finfo(x.dtype).eps)
        if not isinstance(self.weight, Tensor):
            return self.weight or small
        return tensor_like(self.weight, x).where(self.weight > 0, small)
