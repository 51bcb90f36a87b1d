"""Linear maps that autograd cannot look into, made differentiable by their adjoints."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchpdhg._tensors import eager

_Map = Callable[[Tensor], Tensor]


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, x: Tensor, forward: _Map, adjoint: _Map) -> Tensor:
        context.maps = adjoint, forward
        return forward(x.detach())

    @staticmethod
    def backward(context: Any, cotangent: Tensor) -> tuple[Tensor, None, None]:
        return apply_opaque(cotangent, *context.maps), None, None


def apply_opaque(x: Tensor, forward: _Map, adjoint: _Map) -> Tensor:
    return eager(_apply)(x, forward, adjoint)


def _apply(x: Tensor, forward: _Map, adjoint: _Map) -> Tensor:
    if x.requires_grad and torch.is_grad_enabled():
        return _Linear.apply(x, forward, adjoint)
    return forward(x.detach())
