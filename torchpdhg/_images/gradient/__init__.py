"""Image calls that autograd, a tracer or `torch.func` follows. The rest loads when there is one."""

from typing import Any

import torch
from torch import Tensor

from torchpdhg._parameters import Part, is_live, tensors_in
from torchpdhg._precision import is_autocast

_HOLDERS = (Tensor, Part, tuple, list)


def needs_dispatch(given: tuple[Any, ...], arguments: dict[str, Any], unroll: int | None) -> bool:
    """Whether a call, whose image is first in `given`, takes more than a solve of its numbers."""
    if unroll is not None:
        return True
    if isinstance(image := given[0], Tensor) and (is_traced(image) or is_autocast(image.device)):
        return True
    if torch.compiler.is_compiling():
        return False
    holders = [v for v in (*given, *arguments.values()) if isinstance(v, _HOLDERS)]
    return any(map(is_live, tensors_in(holders)))


def is_traced(image: Tensor) -> bool:
    """Whether a tracer, or a subclass with its own dispatch, must see the solve as one op."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return True
    return image.is_meta or type(image).__torch_dispatch__ is not Tensor.__torch_dispatch__
