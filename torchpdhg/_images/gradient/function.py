"""A solve as autograd and `torch.func` see it."""

from dataclasses import dataclass, replace
from typing import Any, NoReturn

import torch
from torch import Tensor

from torchpdhg._images.gradient.implicit import (
    as_leaves,
    gradients,
    in_place_of,
    refuse_second_order,
    solve_for_backward,
)
from torchpdhg._images.gradient.linearisation import recording
from torchpdhg._images.reading import Call
from torchpdhg._images.solving import solve_or_warn
from torchpdhg._parameters import is_live


def solution(call: Call) -> Any:
    """Return the call's output, with the gradient of the exact solution."""
    copies: dict[int, Tensor] = {}

    def snapshot(tensor: Tensor) -> Tensor:
        return copies.setdefault(id(tensor), tensor.clone()) if is_live(tensor) else tensor

    # The backward pass must see the parameters of this call, whatever happens to a module later.
    task = call.task.with_parameters(snapshot)
    named: Any = task.tensors()
    # Only autograd may hold the images, so that it can offload them or notice a change.
    blank = replace(call, task=replace(task, **dict.fromkeys(named)), output=_unchanged)  # type: ignore[arg-type]
    template = _Template(blank, tuple(named), tuple(copies.values()), torch.is_grad_enabled())
    image, _ = _Solution.apply(template, *named.values(), *template.parameters)
    return call.output(image).contiguous()


def _unchanged(image: Tensor) -> Tensor:
    return image


@dataclass(frozen=True)
class _Template:
    """A call that waits for its tensors: first the named ones of its task, then its parameters."""

    call: Call
    names: tuple[str, ...]
    parameters: tuple[Tensor, ...]
    keeps_record: bool

    def filled(self, tensors: Any) -> Call:
        new = dict(zip(map(id, self.parameters), tensors[len(self.names) :], strict=True))
        task = replace(self.call.task, **dict(zip(self.names, tensors, strict=False)))
        return replace(self.call, task=task.with_parameters(lambda t: new.get(id(t), t)))

    def batched(self, size: int) -> "_Template":
        task = self.call.task
        grid = replace(task.grid, batch_shape=(size, *task.grid.batch_shape))
        task = replace(task, grid=grid, sample_shape=(size, *task.sample_shape))
        return replace(self, call=replace(self.call, task=task))


class _Solution(torch.autograd.Function):
    """Returns the solver's image, and the record of its solve."""

    @staticmethod
    def forward(template: _Template, *tensors: Tensor) -> tuple[Tensor, Tensor]:
        call = template.filled(tensors)
        if call.task.data.untyped_storage().device.type == "meta":
            raise ValueError(
                "the image has no values, as when a model is exported. Only the package's own "
                "operators and regularisers, without impulse=True, can do without them"
            )
        if template.keeps_record:
            image, record = solve_for_backward(call)
        else:
            image, record = solve_or_warn(call), torch.empty(*call.task.grid.batch_shape, 0)
        # A view must not change in place.
        return image if image._base is None else image.clone(), record

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: tuple[Tensor, Tensor]) -> None:
        ctx.template, *tensors = inputs
        ctx.mark_non_differentiable(output[1])
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(output[1], *tensors)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor | None, _: None) -> tuple[Tensor | None, ...]:
        if cotangent is None:
            return (None,) * len(ctx.needs_input_grad)
        wanted = ctx.needs_input_grad[1:]
        found = _Gradients.apply(ctx.template, wanted, cotangent, *ctx.saved_tensors)
        return in_place_of(ctx.needs_input_grad, found)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> NoReturn:
        raise ValueError("forward-mode differentiation needs unroll; pass it, or use backward")

    @staticmethod
    def vmap(info: Any, axes: Any, template: _Template, *tensors: Tensor) -> Any:
        return _mapped(_Solution, info.batch_size, template, (), tensors, axes[1:], False)


class _Gradients(torch.autograd.Function):
    """Makes a second derivative an error, where it would otherwise be silently zero."""

    @staticmethod
    def forward(
        template: _Template, wanted: Any, cotangent: Tensor, record: Tensor, *tensors: Any
    ) -> Any:
        with recording():
            given, leaves = as_leaves(tensors, wanted)
            return tuple(gradients(template.filled(given), record, cotangent, leaves))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        """There is nothing to keep."""

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> NoReturn:
        refuse_second_order()

    @staticmethod
    def vmap(info: Any, axes: Any, template: _Template, wanted: Any, *tensors: Tensor) -> Any:
        # In one batch, the samples' gradients in a parameter would be added up.
        apart = any(wanted[len(template.names) :])
        return _mapped(_Gradients, info.batch_size, template, (wanted,), tensors, axes[2:], apart)


def _mapped(
    function: Any,
    size: int,
    template: _Template,
    options: tuple[Any, ...],
    tensors: tuple[Tensor, ...],
    axes: tuple[int | None, ...],
    apart: bool,
) -> tuple[Any, Any]:
    """Follow `vmap`. Its axis joins the batch, unless each sample has its own parameters."""
    first = len(tensors) - len(template.parameters)
    stacked = [
        tensor.expand(size, *tensor.shape) if axis is None else tensor.movedim(axis, 0)
        for tensor, axis in zip(tensors, axes, strict=True)
    ]
    if apart or any(axis is not None for axis in axes[first:]):
        each = [function.apply(template, *options, *row) for row in zip(*stacked, strict=True)]
        found = tuple(map(torch.stack, zip(*each, strict=True)))
    else:
        found = function.apply(template.batched(size), *options, *stacked[:first], *tensors[first:])
    return found, (0,) * len(found)
