"""Refuses what has no gradient, and sends the rest to be unrolled or differentiated implicitly."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchpdhg._images.gradient import is_traced
from torchpdhg._images.gradient.function import solution
from torchpdhg._images.gradient.overflow import may_overflow, passing_overflow
from torchpdhg._images.gradient.unrolled import unrolled
from torchpdhg._images.reading import Call
from torchpdhg._images.solving import solve_or_warn
from torchpdhg._images.task import Task
from torchpdhg._parameters import frozen, has_values, is_built_in, is_followed, is_live
from torchpdhg._tensors import eager

_MAPS = ("weight", "lam", "mask")  # the arguments beside the image and the model that get gradients


def solve(
    read: Callable[..., Call], given: tuple[Any, ...], arguments: dict[str, Any], unroll: int | None
) -> Any:
    """Return the output of `read(*given, **arguments)`. `given` ends with the weight."""
    _check(given[0], arguments | {"weight": given[-1]}, unroll)
    if isinstance(given[0], Tensor) and is_traced(given[0]):
        from torchpdhg._images.gradient import ops

        if ops.can_encode(given, arguments):
            return ops.call(given, arguments, unroll)
        if torch.jit.is_tracing():
            raise ValueError(
                "torch.jit.trace cannot record impulse=True, or an operator or a regulariser of "
                "your own; use torch.compile"
            )
    return eager(_solve)(read, given, arguments, unroll)


def _solve(
    read: Callable[..., Call], given: tuple[Any, ...], arguments: dict[str, Any], unroll: int | None
) -> Any:
    image = given[0]
    if arguments.get("impulse") and isinstance(image, Tensor) and not has_values(image):
        raise ValueError(
            "impulse=True reads the pixels, which torch.func and tracers hide; find the impulses "
            "first with denoise_with_result, and pass them as a mask"
        )
    call = read(*given, **arguments)
    if may_overflow(image):
        call = passing_overflow(call)
    task = call.task
    # Under `vmap`, a tensor does not show whether it requires a gradient.
    is_hidden = not all(map(has_values, tensors := [*task.tensors().values(), *task.parameters()]))
    is_differentiated = _can_carry_a_gradient(image) and not call.auto_weight
    is_differentiated &= is_hidden or any(map(is_live, tensors))
    if torch.is_grad_enabled() and (is_differentiated or unroll is not None):
        _refuse_hidden_parameters(task, call.device)
    if unroll is not None:
        return unrolled(call, unroll)
    if is_differentiated:
        return solution(call)
    with torch.no_grad():
        return solution(call) if is_hidden else call.output(solve_or_warn(call))


def _can_carry_a_gradient(image: Any) -> bool:
    return isinstance(image, Tensor) and (image.is_floating_point() or image.is_complex())


def _check(image: Any, arguments: dict[str, Any], unroll: int | None) -> None:
    for name, value in arguments.items():
        entries = value if isinstance(value, (tuple, list)) else () if name in _MAPS else (value,)
        if is_followed(*entries):
            remedy = "stack its entries into one tensor" if name in _MAPS else "detach it"
            raise ValueError(f"there is no gradient in {name}; {remedy}")
    followed = is_followed(image, *(arguments.get(name) for name in _MAPS))
    if followed and not _can_carry_a_gradient(image):
        raise TypeError(
            "a weight requires a gradient, which only a tensor of floats can carry; convert the "
            "image to one, or use torch.no_grad()"
        )
    if (followed or unroll is not None) and isinstance(weight := arguments["weight"], str):
        raise ValueError(
            f"{weight=} is chosen from the image, and that choice has no gradient; give a number"
        )
    if arguments.get("impulse") and is_followed(arguments["mask"]):
        raise ValueError("with impulse=True there is no gradient in mask; detach it")
    if unroll is not None and arguments["gradient"] == "fast":
        raise ValueError("unroll has the gradient of its own iterations; leave out gradient='fast'")


def _refuse_hidden_parameters(task: Task, device: torch.device) -> None:
    """A tensor that a callable has closed over cannot be found, and would get no gradient."""
    if task.operator is None and task.regularizer.is_constant:
        return
    K, regularizer = frozen((task.operator, task.regularizer))
    found = []
    if K is not None and not is_built_in(K):
        found.append(K.apply(torch.zeros(K.in_shape, device=device)))
    if not is_built_in(regularizer):
        for term in regularizer.terms(task.grid, 1.0)[1]:
            x = torch.zeros(task.grid.batch_shape + term.operator.in_shape, device=device)
            found.append(term.function.conjugate_prox(term.operator.apply(x), 1.0))
    if is_followed(*found):
        raise ValueError(
            "the operator or the regulariser uses a tensor that requires a gradient, and that it "
            "does not hold. Make those tensors the parameters of an nn.Module, pass a matrix as "
            "operators.Matrix, or freeze them"
        )
