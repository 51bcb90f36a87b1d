"""`denoise` and `restore` as the compiler and other tracers see them: custom ops.

`torchpdhg::denoise` is the op that stays in an exported program. It expands into `solve`, which
also returns what its backward pass needs. Each op reads the call's arguments again.
"""

import inspect
import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torchpdhg._images.gradient.encoding import as_json, decode, decode_operator, encode
from torchpdhg._images.gradient.implicit import (
    as_leaves,
    backpropagate,
    gradients,
    in_place_of,
    refuse_second_order,
    solve_for_backward,
)
from torchpdhg._images.gradient.linearisation import recording
from torchpdhg._images.gradient.overflow import may_overflow, passing_overflow
from torchpdhg._images.gradient.record import record_length
from torchpdhg._images.gradient.unrolled import unrolled
from torchpdhg._images.reading import Call, read_denoising, read_restoration
from torchpdhg._images.solving import solve_or_warn
from torchpdhg._layout import working_dtype
from torchpdhg._parameters import is_built_in, is_followed
from torchpdhg._pil import colour_planes, is_pil
from torchpdhg._tensors import as_real_tensor

_MAPS = ("weight", "lam", "mask")
# A solve waits for its device, which a CUDA graph cannot record. Older versions lack the tag.
_TAGS: dict[str, Any] = {}
if "tags" in inspect.signature(torch.library.custom_op).parameters:
    _TAGS["tags"] = (torch.Tag.cudagraph_unsafe,)


def can_encode(given: tuple[Any, ...], arguments: dict[str, Any]) -> bool:
    """The impulse mode reads the pixels, and a user's classes cannot be written as text."""
    return not arguments.get("impulse") and is_built_in((given[1:-1], arguments["regularizer"]))


def call(given: tuple[Any, ...], arguments: dict[str, Any], unroll: int | None) -> Tensor:
    image, *operator, weight = given
    options = dict(arguments, weight=weight, unroll=unroll, may_overflow=may_overflow(image))
    if operator:
        options["operator"] = operator[0]
    held: list[Tensor] = []
    maps = [_take_tensor(options, name) for name in _MAPS]
    text = as_json(**{name: encode(value, held) for name, value in options.items()})
    op = torch.ops.torchpdhg.restore if operator else torch.ops.torchpdhg.denoise
    return op(image, *maps, text, held)


def _take_tensor(options: dict[str, Any], name: str) -> Tensor | None:
    """Move an argument out of `options`, unless it is None or a word."""
    if options.get(name) is None or isinstance(options[name], str):
        return None
    value = options.pop(name)
    if isinstance(value, Tensor):
        return value
    if isinstance(value, int | float):
        # As a factor, unlike in `torch.tensor`, a number may change without a new compilation.
        return torch.ones((), dtype=torch.float64, device="cpu") * value
    if isinstance(value, list | tuple) and all(isinstance(entry, int | float) for entry in value):
        return torch.tensor(value, dtype=torch.float64, device="cpu")
    return as_real_tensor(colour_planes(value) if is_pil(value) else value, name)


def _read(tensors: Sequence[Any], text: str) -> tuple[Call, int | None]:
    """Return the call and its `unroll`. The tensors are the image, the maps, and those held."""
    (image, *maps), held, options = tensors[:4], list(tensors[4:]), json.loads(text)
    operator = options.pop("operator", None)
    arguments = {name: t for name, t in zip(_MAPS, maps, strict=True) if t is not None}
    arguments |= {name: decode(value, held) for name, value in options.items()}
    if isinstance(name := arguments.get("dtype"), str):
        arguments["dtype"] = getattr(torch, name.removeprefix("torch."), name)
    unroll, passes = arguments.pop("unroll", None), arguments.pop("may_overflow", False)
    if operator is None:
        call = read_denoising(image, **arguments)
    else:
        call = read_restoration(image, decode_operator(operator, held), **arguments)
    return passing_overflow(call) if passes else call, unroll


def _record_dtype(call: Call) -> torch.dtype:
    return working_dtype(call.task.data, call.dtype, call.device)


@contextmanager
def _as_in_eager_code() -> Iterator[None]:
    """A compiled graph first runs under a dispatch mode, where `conj()` would have no effect."""
    exclude, keys = torch._C._SetExcludeDispatchKeyGuard, torch._C.DispatchKey  # none is public
    with exclude(keys.Conjugate, False), exclude(keys.Negative, False):
        yield


@torch.library.custom_op("torchpdhg::solve", mutates_args=(), **_TAGS)
@_as_in_eager_code()
def _solve(
    tensors: list[Tensor], present: list[bool], text: str, wanted: list[bool], keeps: bool
) -> tuple[Tensor, Tensor]:
    with recording():  # An operator that is learnt is unrolled in another way than a constant one.
        call, unroll = _read(in_place_of(present, as_leaves(tensors, wanted)[0]), text)
    with torch.no_grad():
        return _solved(call, unroll, keeps)


def _solved(call: Call, unroll: int | None, keeps: bool) -> tuple[Tensor, Tensor]:
    record = torch.empty(0, dtype=_record_dtype(call), device=call.device)
    if unroll is not None:
        return unrolled(call, unroll).contiguous(), record
    if not keeps:
        return call.output(solve_or_warn(call)).contiguous(), record
    image, record = solve_for_backward(call, record.dtype)
    return call.output(image).contiguous(), record


@_solve.register_fake
def _(
    tensors: list[Tensor], present: list[bool], text: str, _: Any, keeps: bool
) -> tuple[Tensor, Tensor]:
    call, unroll = _read(in_place_of(present, tensors), text)
    task, place = call.task, dict(dtype=_record_dtype(call), device=call.device)
    shape = (*task.grid.batch_shape, record_length(task)) if keeps and unroll is None else (0,)
    output = call.output(torch.empty(task.image_shape, **place))  # type: ignore[call-overload]
    return output.new_empty(output.shape), torch.empty(shape, **place)  # type: ignore[call-overload]


@torch.library.custom_op("torchpdhg::solve_backward", mutates_args=(), **_TAGS)
@_as_in_eager_code()
def _solve_backward(
    cotangent: Tensor,
    record: Tensor,
    tensors: list[Tensor],
    present: list[bool],
    text: str,
    wanted: list[bool],
) -> list[Tensor]:
    with recording():
        given, leaves = as_leaves(tensors, wanted)
        call, unroll = _read(in_place_of(present, given), text)
        if unroll is None:
            return gradients(call, record, cotangent, leaves)
        found = backpropagate([(unrolled(call, unroll), cotangent)], leaves)
        return [gradient.contiguous() for gradient in found]


@_solve_backward.register_fake
def _(cotangent: Tensor, record: Tensor, tensors: list[Tensor], *rest: Any) -> list[Tensor]:
    return [t.new_empty(t.shape) for t, wanted in zip(tensors, rest[-1], strict=True) if wanted]


def _keep_inputs(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    tensors, ctx.present, ctx.text, *_ = inputs
    ctx.wanted = [tensor.requires_grad for tensor in tensors]
    ctx.mark_non_differentiable(output[1])
    ctx.save_for_backward(output[1], *tensors)


def _backward(ctx: Any, cotangent: Tensor, _: Any) -> tuple[Any, ...]:
    record, *tensors = ctx.saved_tensors
    found = _solve_backward(cotangent, record, tensors, ctx.present, ctx.text, ctx.wanted)
    return list(in_place_of(ctx.wanted, found)), None, None, None, None


_solve.register_autograd(_backward, setup_context=_keep_inputs)
_solve_backward.register_autograd(refuse_second_order)


def _expand(image: Tensor, weight: Any, lam: Any, mask: Any, text: str, held: Any = None) -> Tensor:
    """The compiler runs this on fake tensors, which suits the checks on the host."""
    everything, options = [image, weight, lam, mask, *(held or ())], json.loads(text)
    # An operator's steps depend on its values, so only denoising is unrolled into the graph.
    if options.get("unroll") is not None and "operator" not in options:
        return unrolled(_read(everything, text)[0], options["unroll"])
    tensors = [tensor for tensor in everything if tensor is not None]
    keeps = is_followed(*tensors) and not isinstance(options.get("weight"), str)
    present, wanted = [t is not None for t in everything], [t.requires_grad for t in tensors]
    return _solve(tensors, present, text, wanted, keeps)[0]


def _expand_unrolled(
    image: Tensor, weight: Any, lam: Any, mask: Any, text: str, count: int
) -> Tensor:
    """Programs that release 0.1.0 exported hold this op."""
    return _expand(image, weight, lam, mask, json.dumps(json.loads(text) | {"unroll": count}))


for _name, _last, _function in (
    ("denoise", "Tensor[]? held=None", _expand),
    ("restore", "Tensor[]? held=None", _expand),
    ("denoise_unrolled", "int count", _expand_unrolled),
):
    _schema = f"(Tensor image, Tensor? weight, Tensor? lam, Tensor? mask, str options, {_last})"
    torch.library.define(f"torchpdhg::{_name}", f"{_schema} -> Tensor")
    torch.library.impl(f"torchpdhg::{_name}", "CompositeImplicitAutograd", _function)
