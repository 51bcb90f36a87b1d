"""`denoise` as the compiler and other tracers see it: custom ops.

An op takes only tensors and plain values. So the other arguments travel as one JSON object, and
the tensors that a regulariser holds as one flat tensor, `constants`.
"""

import json
from typing import Any

import torch
from torch import Tensor
from torch.fx.experimental.symbolic_shapes import guard_scalar

from torchpdhg import regularizers
from torchpdhg._images.gradient.implicit import gradients, in_place_of, refuse_second_order
from torchpdhg._images.gradient.unrolled import unrolled
from torchpdhg._images.reading import Call, read_denoising
from torchpdhg._images.solving import solve_or_warn
from torchpdhg._pil import colour_planes, is_pil
from torchpdhg._tensors import as_real_tensor
from torchpdhg.regularizers import Regularizer
from torchpdhg.regularizers._base import Sum


def can_encode(arguments: dict[str, Any]) -> bool:
    """The impulse mode reads the pixels, and a user's classes cannot be written as text."""
    regularizer = arguments["regularizer"]
    parts = regularizer.summands() if isinstance(regularizer, Regularizer) else []
    return not arguments["impulse"] and all(
        type(part) is getattr(regularizers, type(part).__name__, None)
        and all(
            value is None or isinstance(value, (int, float, Tensor))
            for value in vars(part).values()
        )
        for _, part in parts
    )


def call(image: Tensor, weight: Any, unroll: int | None, arguments: dict[str, Any]) -> Tensor:
    options = dict(arguments, weight=weight)
    held: list[Tensor] = []
    tensors = [_take_tensor(options, name) for name in ("weight", "lam", "mask")]
    if isinstance(options["regularizer"], Regularizer):
        options["regularizer"] = [
            [factor, type(part).__name__, [_field(*item, held) for item in vars(part).items()]]
            for factor, part in options["regularizer"].summands()
        ]
    # As text, the options are a constant to the compiler, with guards on their numbers.
    text = _as_json(**{name: _fixed(value) for name, value in options.items()})
    constants = torch.cat([tensor.flatten() for tensor in held]) if held else None
    if unroll is None:
        return denoise(image, *tensors, text, constants)
    return torch.ops.torchpdhg.denoise_unrolled(image, *tensors, text, unroll, constants)


def _take_tensor(options: dict[str, Any], name: str) -> Tensor | None:
    """Move an argument out of `options`, unless it is None or a word."""
    if options[name] is None or isinstance(options[name], str):
        return None
    value = options.pop(name)
    if isinstance(value, Tensor):
        return value
    if isinstance(value, int | float):
        # As a factor, unlike in `torch.tensor`, a number may change without a new compilation.
        return torch.ones((), dtype=torch.float64, device="cpu") * value
    return as_real_tensor(colour_planes(value) if is_pil(value) else value, name)


def _field(name: str, value: Any, held: list[Tensor]) -> list[Any]:
    """Describe an attribute by its value or, if it is a tensor, by its shape."""
    if isinstance(value, Tensor):
        held.append(value)
    return [name, list(value.shape) if isinstance(value, Tensor) else value]


def _fixed(value: Any) -> Any:
    if isinstance(value, tuple | list):
        return [_fixed(entry) for entry in value]
    return guard_scalar(value) if isinstance(value, int | float) else value


@torch.compiler.assume_constant_result
def _as_json(**options: Any) -> str:
    return json.dumps(options, default=lambda v: v.tolist() if hasattr(v, "tolist") else str(v))


def _read(image: Tensor, weight: Any, lam: Any, mask: Any, options: str, constants: Any) -> Call:
    arguments = dict(weight=weight, lam=lam, mask=mask) | json.loads(options)
    if isinstance(name := arguments.get("dtype"), str):
        arguments["dtype"] = getattr(torch, name.removeprefix("torch."), name)
    if isinstance(arguments["regularizer"], list):
        parts = []
        for factor, kind, fields in arguments["regularizer"]:
            parts.append((factor, part := object.__new__(getattr(regularizers, kind))))
            for name, value in fields:
                if isinstance(value, list):
                    size = torch.Size(value).numel()
                    value, constants = constants[:size].view(value), constants[size:]
                setattr(part, name, value)
        arguments["regularizer"] = Sum(parts)
    return read_denoising(image, **arguments)


@torch.library.custom_op("torchpdhg::denoise", mutates_args=())
def denoise(
    image: Tensor,
    weight: Tensor | None,
    lam: Tensor | None,
    mask: Tensor | None,
    options: str,
    constants: Tensor | None = None,
) -> Tensor:
    call = _read(image, weight, lam, mask, options, constants)
    return call.output(solve_or_warn(call)).contiguous()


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
    constants: Tensor | None,
    options: str,
    wanted: list[bool],
) -> list[Tensor]:
    def read(image: Tensor, weight: Tensor | None, lam: Tensor | None) -> Call:
        return _read(image, weight, lam, mask, options, constants)

    return gradients(read, cotangent, (image, weight, lam), wanted)


@_denoise_backward.register_fake
def _(cotangent: Tensor, *arguments: Any) -> list[Tensor]:
    pairs = zip(arguments[:3], arguments[-1], strict=True)
    return [tensor.new_empty(tensor.shape) for tensor, wanted in pairs if wanted]


def _keep_inputs(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    *tensors, ctx.options, constants = inputs
    ctx.save_for_backward(*tensors, constants)


def _backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
    wanted = list(ctx.needs_input_grad[:3])
    found = _denoise_backward(cotangent, *ctx.saved_tensors, ctx.options, wanted)
    return in_place_of(ctx.needs_input_grad, found)


denoise.register_autograd(_backward, setup_context=_keep_inputs)
_denoise_backward.register_autograd(refuse_second_order)

# The compiler expands this op by running it on fake tensors, which suits its checks on the host.
torch.library.define(
    "torchpdhg::denoise_unrolled",
    "(Tensor image, Tensor? weight, Tensor? lam, Tensor? mask, str options, int count, "
    "Tensor? constants=None) -> Tensor",
)


@torch.library.impl("torchpdhg::denoise_unrolled", "CompositeImplicitAutograd")
def _(
    image: Tensor, weight: Any, lam: Any, mask: Any, options: str, count: int, constants: Any = None
) -> Tensor:
    return unrolled(_read(image, weight, lam, mask, options, constants), count)
