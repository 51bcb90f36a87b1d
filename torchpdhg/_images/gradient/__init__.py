"""Gradients of image calls. This module only tells whether one is wanted; the rest loads then."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual


def is_wanted(image: Any, weight: Any, arguments: dict[str, Any], unroll: int | None) -> bool:
    """Whether a call is unrolled, or has an input that autograd or the compiler follows."""
    _refuse_lost_gradients(arguments | {"weight": weight})
    if unroll is not None:
        return True
    if torch.compiler.is_compiling():
        return isinstance(image, Tensor)
    inputs = image, weight, arguments.get("lam"), arguments["mask"]
    if any(isinstance(t, Tensor) and unpack_dual(t).tangent is not None for t in inputs):
        raise ValueError("forward-mode differentiation needs unroll; pass it, or use backward")
    return is_followed(*inputs)


def is_followed(*values: Any) -> bool:
    """Whether autograd records what is done with any of the values."""
    wanted = any(isinstance(value, Tensor) and value.requires_grad for value in values)
    return wanted and torch.is_grad_enabled()


def _refuse_lost_gradients(arguments: dict[str, Any]) -> None:
    """Only a weight that is one tensor gets a gradient, so nothing else may wait for one."""
    for name, value in arguments.items():
        is_weight = name in ("weight", "lam")
        entries = value if isinstance(value, (tuple, list)) else () if is_weight else (value,)
        if is_followed(*entries):
            remedy = "stack its entries into one tensor" if is_weight else "detach it"
            raise ValueError(f"there is no gradient in {name}; {remedy}")
