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


class _Batched(torch.autograd.Function):
    @staticmethod
    def forward(x: Tensor, forward: _Map, adjoint: _Map) -> Tensor:
        # Autograd would forbid changing a view of a temporary in place.
        return forward(x.detach()).detach()

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        context.maps = inputs[1:]

    @staticmethod
    def backward(context: Any, cotangent: Tensor) -> tuple[Tensor, None, None]:
        return apply_batched(cotangent, *context.maps[::-1]), None, None

    @staticmethod
    def jvp(context: Any, tangent: Tensor, *_: Any) -> Tensor:
        return apply_batched(tangent, *context.maps)

    @staticmethod
    def vmap(_: Any, axes: Any, x: Tensor, forward: _Map, adjoint: _Map) -> tuple[Tensor, int]:
        return apply_batched(x.movedim(axes[0], 0), forward, adjoint), 0


def apply_batched(x: Tensor, forward: _Map, adjoint: _Map) -> Tensor:
    """As `apply_opaque`, for maps that take any leading axes. Then `torch.func` can follow too."""
    return eager(_Batched.apply)(x, forward, adjoint)
