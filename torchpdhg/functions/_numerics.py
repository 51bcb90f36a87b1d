"""Small pieces of arithmetic that the functions share."""

import math
from typing import Any

import torch
from torch import Tensor

from torchpdhg._tensors import Parameter, with_trailing_axes

_ROUNDINGS = 8  # in units of the machine epsilon: what a few operations in a row can add up to


def grouped(entries: Tensor, terms: Tensor) -> Tensor:
    """Sum one number per entry over the groups that `terms` stand for."""
    return entries.sum_to_size(with_trailing_axes(terms, entries).shape).reshape(terms.shape)


def rounding(x: Tensor) -> float:
    """The relative error that a projection or an average can leave in `x`."""
    return _ROUNDINGS * torch.finfo(x.dtype).eps


def vanishing_step(x: Tensor) -> float:
    """A step so small that a prox only projects onto the function's domain."""
    return math.sqrt(torch.finfo(x.dtype).tiny)


def indicator(inside: Tensor, x: Tensor) -> Tensor:
    """Return zero where `inside` and infinity elsewhere, in the precision of `x`."""
    return torch.zeros_like(inside, dtype=x.dtype).masked_fill(~inside, math.inf)


def ratio(size: Tensor, limit: Parameter) -> Tensor:
    """Return size/limit, with 0/0 = 0."""
    return torch.where(size > 0, size / limit, 0.0)


def clamp(x: Tensor, lower: Any, upper: Any) -> Tensor:
    """As `torch.clamp`, which in some releases loses the gradient of limits that are equal."""
    if torch.is_grad_enabled() and any(getattr(t, "requires_grad", False) for t in (lower, upper)):
        return torch.where(x < lower, lower, torch.where(x > upper, upper, x))
    return x.clamp(lower, upper)
