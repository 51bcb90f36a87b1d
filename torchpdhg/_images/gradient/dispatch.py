"""Refuses what has no gradient, and sends the rest to be unrolled or differentiated implicitly."""

from typing import Any

import torch
from torch import Tensor

from torchpdhg._images.gradient import ops
from torchpdhg._images.gradient.unrolled import unrolled
from torchpdhg._images.measurement import as_operator, is_pointwise
from torchpdhg._images.task import Task, denoising_task, restoration_task
from torchpdhg._pil import colour_planes, is_pil
from torchpdhg._tensors import as_real_tensor
from torchpdhg.problems._restoration import pointwise_arguments


def denoise(image: Any, weight: Any, unroll: int | None, arguments: dict[str, Any]) -> Any:
    _check(image, weight, unroll, arguments)
    if unroll is not None and not (torch.compiler.is_compiling() and isinstance(image, Tensor)):
        return unrolled(denoising_task(image, weight, **arguments), unroll)
    options = dict(arguments, weight=weight)
    tensors = [_take_tensor(options, name) for name in ("weight", "lam", "mask")]
    if unroll is None:
        return ops.denoise(image, *tensors, ops.encode(options))
    return torch.ops.torchpdhg.denoise_unrolled(image, *tensors, ops.encode(options), unroll)


@torch.compiler.disable  # An operator is a Python object, which no op can take.
def restore(
    observed: Any, operator: Any, weight: Any, unroll: int | None, arguments: dict[str, Any]
) -> Any:
    if weight is None:
        raise TypeError("restore needs a weight")
    operator = as_operator(operator)
    if is_pointwise(operator):
        axes = (arguments[name] for name in ("mask", "channel_axis", "spatial_dims"))
        changed = pointwise_arguments(observed, operator, *axes)
        return denoise(observed, weight, unroll, arguments | changed | {"lam": None})
    _check(observed, weight, unroll, arguments)
    if unroll is not None:
        return unrolled(_frozen(restoration_task(observed, operator, weight, **arguments)), unroll)
    if _is_followed(observed, weight):
        _frozen(restoration_task(observed, operator, weight, **arguments))
    return ops.Restore.apply(observed, weight, operator, arguments)


def _check(image: Any, weight: Any, unroll: int | None, arguments: dict[str, Any]) -> None:
    followed = _is_followed(image, weight, arguments.get("lam"))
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


def _frozen(task: Task) -> Task:
    """Make sure that nothing in the operator waits for a gradient, since it would get none."""
    assert task.operator is not None
    probe = task.inputs.data.new_zeros(task.operator.in_shape)
    if _is_followed(task.operator.apply(probe), *task.operator.tensors()):
        raise ValueError(
            "there is no gradient in the operator's parameters; freeze them with "
            "requires_grad_(False)"
        )
    return task


def _is_followed(*values: Any) -> bool:
    """Whether autograd records what is done with any of the values."""
    wanted = any(isinstance(value, Tensor) and value.requires_grad for value in values)
    return wanted and torch.is_grad_enabled()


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
