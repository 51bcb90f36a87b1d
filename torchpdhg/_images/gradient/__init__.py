"""Where the doors hand over when a gradient is wanted. The rest loads only then."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual


def refuse_lost_gradients(arguments: dict[str, Any]) -> None:
    """Only a weight that is one tensor gets a gradient, so nothing else may wait for one."""
    if not torch.is_grad_enabled():
        return
    for name, value in arguments.items():
        is_weight = name in ("weight", "lam")
        for entry in value if isinstance(value, (tuple, list)) else () if is_weight else (value,):
            if isinstance(entry, Tensor) and entry.requires_grad:
                remedy = "stack its entries into one tensor" if is_weight else "detach it"
                raise ValueError(f"there is no gradient in {name}; {remedy}")


def applies(*inputs: Any, unroll: int | None) -> bool:
    """Whether a call is unrolled, or has an input that autograd or the compiler follows."""
    if unroll is not None:
        return True
    if torch.compiler.is_compiling():
        return isinstance(inputs[0], Tensor)
    tensors = [value for value in inputs if isinstance(value, Tensor)]
    if any(unpack_dual(tensor).tangent is not None for tensor in tensors):
        raise ValueError("forward-mode differentiation needs unroll; pass it, or use backward")
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


def denoise(image: Any, weight: Any, *, unroll: int | None, **arguments: Any) -> Any:
    from torchpdhg._images.gradient import dispatch

    return dispatch.denoise(image, weight, unroll, arguments)


def restore(
    observed: Any, operator: Any, weight: Any, *, unroll: int | None, **arguments: Any
) -> Any:
    from torchpdhg._images.gradient import dispatch

    return dispatch.restore(observed, operator, weight, unroll, arguments)
