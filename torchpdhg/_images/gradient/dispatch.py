"""Refuses what has no gradient, and sends the rest to be unrolled or differentiated implicitly."""

from dataclasses import replace
from typing import Any, NoReturn

import torch
from torch import Tensor

from torchpdhg._images.gradient import is_followed, ops
from torchpdhg._images.gradient.implicit import gradients, in_place_of, refuse_second_order
from torchpdhg._images.gradient.unrolled import unrolled
from torchpdhg._images.reading import Call, read_denoising, read_restoration
from torchpdhg._images.solving import solve_or_warn
from torchpdhg.operators import LinearOperator

_INPUTS = ("data", "weight", "lam", "mask")  # the fields of a task that may be users' tensors


def denoise(image: Any, weight: Any, unroll: int | None, arguments: dict[str, Any]) -> Any:
    _check(image, weight, unroll, arguments)
    if _is_traced(image) and ops.can_encode(arguments):
        return ops.call(image, weight, unroll, arguments)
    return _denoise(image, weight, unroll, arguments)


@torch.compiler.disable
def _denoise(image: Any, weight: Any, unroll: int | None, arguments: dict[str, Any]) -> Any:
    return _differentiate(read_denoising(image, weight, **arguments), unroll)


@torch.compiler.disable  # An operator is a Python object, which no op can take.
def restore(
    observed: Any, operator: Any, weight: Any, unroll: int | None, arguments: dict[str, Any]
) -> Any:
    _check(observed, weight, unroll, arguments)
    return _differentiate(read_restoration(observed, operator, weight, **arguments), unroll)


def _differentiate(call: Call, unroll: int | None) -> Any:
    inputs = [getattr(call.task, name) for name in _INPUTS]
    if torch.is_grad_enabled() and (unroll is not None or is_followed(*inputs)):
        _check_frozen(call)
    if unroll is not None:
        return unrolled(call, unroll)
    if call.task.data.untyped_storage().device.type == "meta":
        raise ValueError(
            "the image has no values, as when a model is exported. Only denoise with the package's "
            "own regularisers, and without impulse=True, can do without them"
        )
    return call.output(_Solution.apply(call, *inputs)).contiguous()


def _is_traced(image: Any) -> bool:
    """Whether a tracer or a tensor subclass must see the solve as one op."""
    if not isinstance(image, Tensor):
        return False
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return True
    return image.is_meta or type(image) not in (Tensor, torch.nn.Parameter)


def _check(image: Any, weight: Any, unroll: int | None, arguments: dict[str, Any]) -> None:
    followed = is_followed(image, weight, arguments.get("lam"))
    if followed and not (
        isinstance(image, Tensor) and (image.is_floating_point() or image.is_complex())
    ):
        raise TypeError(
            "the weight requires a gradient, which only a tensor of floats can carry; convert the "
            "image to one, or use torch.no_grad()"
        )
    if (followed or unroll is not None) and isinstance(weight, str):
        raise ValueError(
            f"{weight=} is chosen from the image, and that choice has no gradient; give a number"
        )


def _check_frozen(call: Call) -> None:
    """Make sure that no operator or function waits for a gradient, since it would get none."""
    task = call.task
    parts: list[tuple[str, LinearOperator, list[Tensor]]] = []
    if task.operator is not None:
        parts.append(("operator", task.operator, []))
    if not task.regularizer.is_constant:
        terms = task.regularizer.terms(task.grid, 1.0)[1]
        parts += [("regulariser", term.operator, term.function.tensors()) for term in terms]
    for name, A, tensors in parts:
        probe = torch.zeros(task.grid.batch_shape + A.in_shape, device=call.device)
        if is_followed(A.apply(probe), *A.tensors(), *tensors):
            raise ValueError(
                f"there is no gradient in the {name}'s parameters; freeze them with "
                "requires_grad_(False)"
            )


class _Solution(torch.autograd.Function):
    """The solver's image. It keeps the task for the backward pass, and nothing of the solve."""

    @staticmethod
    def forward(ctx: Any, call: Call, *inputs: Any) -> Tensor:
        tensors = {n: t for n, t in zip(_INPUTS, inputs, strict=True) if isinstance(t, Tensor)}
        # Only autograd may hold the tensors, so that it can offload them or notice a change.
        ctx.save_for_backward(*tensors.values())
        ctx.names, task = list(tensors), replace(call.task, **dict.fromkeys(tensors))  # type: ignore[arg-type]
        ctx.call = replace(call, task=task, output=lambda x: x)
        image = solve_or_warn(call)
        return image if image._base is None else image.clone()  # A view must not change in place.

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        needed = dict(zip(_INPUTS, ctx.needs_input_grad[1:], strict=True))

        def read(*tensors: Any) -> Call:
            task = replace(ctx.call.task, **dict(zip(ctx.names, tensors, strict=True)))
            return replace(ctx.call, task=task)

        wanted = [needed[name] for name in ctx.names]
        found = _Gradients.apply(read, wanted, cotangent, *ctx.saved_tensors)
        return in_place_of(ctx.needs_input_grad, found)


class _Gradients(torch.autograd.Function):
    """Makes a second derivative an error, where it would otherwise be silently zero."""

    @staticmethod
    def forward(ctx: Any, read: Any, wanted: Any, cotangent: Tensor, *inputs: Any) -> Any:
        return tuple(gradients(read, cotangent, inputs, wanted))

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> NoReturn:
        refuse_second_order()
