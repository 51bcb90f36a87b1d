"""The doors as autograd and the compiler see them.

They keep their inputs for the backward pass and nothing else. The ops take the arguments of
`denoise` that are not tensors as one JSON object.
"""

import json
from typing import Any, NoReturn

import torch
from torch import Tensor
from torch.fx.experimental.symbolic_shapes import guard_scalar

from torchpdhg._images.gradient.implicit import gradients
from torchpdhg._images.gradient.unrolled import unrolled
from torchpdhg._images.solving import warn_if_short
from torchpdhg._images.task import denoising_task, restoration_task
from torchpdhg.imaging._denoise import denoise_with_result
from torchpdhg.imaging._restore import restore_with_result


def encode(options: dict[str, Any]) -> str:
    """Write the options as text, which to the compiler is a constant with guards on its numbers."""
    return _as_json(**{name: _fixed(value) for name, value in options.items()})


def _fixed(value: Any) -> Any:
    if isinstance(value, tuple | list):
        return [_fixed(entry) for entry in value]
    return guard_scalar(value) if isinstance(value, int | float) else value


@torch.compiler.assume_constant_result
def _as_json(**options: Any) -> str:
    return json.dumps(options, default=lambda v: v.tolist() if hasattr(v, "tolist") else str(v))


def _decode(options: str, **tensors: Tensor | None) -> dict[str, Any]:
    arguments = tensors | json.loads(options)
    if isinstance(name := arguments.get("dtype"), str):
        arguments["dtype"] = getattr(torch, name.removeprefix("torch."), name)
    return arguments


@torch.library.custom_op("torchpdhg::denoise", mutates_args=())
def denoise(
    image: Tensor, weight: Tensor | None, lam: Tensor | None, mask: Tensor | None, options: str
) -> Tensor:
    arguments = _decode(options, weight=weight, lam=lam, mask=mask)
    denoised, result = denoise_with_result(image, **arguments)
    warn_if_short(result, arguments.get("tol", 0))
    return denoised.contiguous()


@denoise.register_fake
def _(image: Tensor, *_: Any) -> Tensor:
    return image.new_empty(image.shape)


@torch.library.custom_op("torchpdhg::denoise_backward", mutates_args=())
def _denoise_backward(
    cotangent: Tensor,
    image: Tensor,
    weight: Tensor | None,
    lam: Tensor | None,
    mask: Tensor | None,
    options: str,
    wanted: list[bool],
) -> list[Tensor]:
    def task(image: Tensor, weight: Tensor | None, lam: Tensor | None) -> Any:
        return denoising_task(image, **_decode(options, weight=weight, lam=lam, mask=mask))

    return gradients(task, cotangent, (image, weight, lam), wanted)


@_denoise_backward.register_fake
def _(cotangent: Tensor, *arguments: Any) -> list[Tensor]:
    pairs = zip(arguments[:3], arguments[-1], strict=True)
    return [tensor.new_empty(tensor.shape) for tensor, wanted in pairs if wanted]


def _keep_inputs(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(*inputs[:-1])
    ctx.options = inputs[-1]


def _backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
    wanted = list(ctx.needs_input_grad[:3])
    found = _denoise_backward(cotangent, *ctx.saved_tensors, ctx.options, wanted)
    return _in_place_of(ctx.needs_input_grad, found)


def _in_place_of(wanted: tuple[bool, ...], found: Any) -> tuple[Tensor | None, ...]:
    """Put each gradient at the position of its input, and None at the others."""
    remaining = iter(found)
    return tuple(next(remaining) if is_wanted else None for is_wanted in wanted)


def _refuse_second_order(*_: Any) -> NoReturn:
    raise ValueError("second derivatives need unroll; pass it")


denoise.register_autograd(_backward, setup_context=_keep_inputs)
_denoise_backward.register_autograd(_refuse_second_order)

# The compiler expands this op by running it on fake tensors, which suits its checks on the host.
torch.library.define(
    "torchpdhg::denoise_unrolled",
    "(Tensor image, Tensor? weight, Tensor? lam, Tensor? mask, str options, int count) -> Tensor",
)


@torch.library.impl("torchpdhg::denoise_unrolled", "CompositeImplicitAutograd")
def _(image: Tensor, weight: Any, lam: Any, mask: Any, options: str, count: int) -> Tensor:
    arguments = _decode(options, weight=weight, lam=lam, mask=mask)
    return unrolled(denoising_task(image, **arguments), count)


class Restore(torch.autograd.Function):
    """`restore` with its implicit gradient. It is no custom op, since it takes an operator."""

    @staticmethod
    def forward(ctx: Any, observed: Tensor, weight: Any, operator: Any, arguments: Any) -> Tensor:
        ctx.save_for_backward(observed, weight if isinstance(weight, Tensor) else None)
        ctx.task = lambda data, tensor: restoration_task(
            data, operator, weight if tensor is None else tensor, **arguments
        )
        restored, result = restore_with_result(observed, operator, weight, **arguments)
        warn_if_short(result, arguments["tol"])
        return restored.clone()  # A view could not be changed in place later.

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        wanted = ctx.needs_input_grad
        found = _RestoreBackward.apply(ctx.task, wanted[:2], cotangent, *ctx.saved_tensors)
        return _in_place_of(wanted, found)


class _RestoreBackward(torch.autograd.Function):
    """Makes a second derivative an error, where it would otherwise be silently zero."""

    @staticmethod
    def forward(ctx: Any, task: Any, wanted: Any, cotangent: Tensor, *inputs: Any) -> Any:
        return tuple(gradients(task, cotangent, inputs, wanted))

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> NoReturn:
        _refuse_second_order()
