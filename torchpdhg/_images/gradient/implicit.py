"""The forward and the backward pass of a solution, in memory that the iterations do not affect."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NoReturn

import torch
from torch import Tensor

from torchpdhg._core.state import Point
from torchpdhg._images.gradient.effort import effort_for, refined, solve_adjoint
from torchpdhg._images.gradient.linearisation import Linearisation, recording
from torchpdhg._images.gradient.record import is_rounded, packed, unpacked
from torchpdhg._images.problem import ImageProblem
from torchpdhg._images.reading import Call
from torchpdhg._images.solving import solve_and_warn
from torchpdhg._images.task import Task
from torchpdhg._images.values import checked, recorded
from torchpdhg._parameters import frozen
from torchpdhg._precision import full_precision
from torchpdhg._tensors import widest_dtype

_PIXELS_AT_ONCE = {"cpu": 2**19}  # More would leave the cache, and take more memory.
_PIXELS_AT_ONCE_ON_A_GPU = 2**24


def solve_for_backward(call: Call, dtype: torch.dtype | None = None) -> tuple[Tensor, Tensor]:
    """Return the image in the solver's axes, and the solve's record, by default with all digits."""
    image, result = solve_and_warn(call)
    return image, packed(call.task, result, dtype or result.x.dtype)


def gradients(
    call: Call, record: Tensor, cotangent: Tensor, leaves: Sequence[Tensor]
) -> list[Tensor]:
    """Return the gradient of ⟨cotangent, call.output(solution)⟩ in what the call was made from."""
    with recording(), full_precision(cotangent.device):
        task = recorded(call.task, call.dtype, call.device)
        image = task.data.new_zeros(()).requires_grad_().expand(task.image_shape)
        if (output := call.output(image)) is not image:
            (cotangent,) = torch.autograd.grad(output, image, cotangent)

        named = {name: t for name, t in task.tensors().items() if t.requires_grad}
        parameters = [t for t in task.parameters() if t.requires_grad]
        sources = [*named.values(), *parameters]
        totals = [torch.zeros_like(source) for source in sources]
        for rows in _pieces(task):
            piece = task if rows is None else task.take(rows)
            wanted = [getattr(piece, name) for name in named] + parameters
            pairs = _surrogate(piece, _take(record, rows), _take(cotangent, rows), call)
            for index, part in enumerate(backpropagate(pairs, wanted)):
                _take(totals[index], rows if index < len(named) else None).add_(part)
        return [
            part.contiguous() for part in backpropagate(zip(sources, totals, strict=True), leaves)
        ]


def backpropagate(
    pairs: Iterable[tuple[Tensor, Tensor]], inputs: Sequence[Tensor]
) -> Sequence[Tensor]:
    """Return the gradient of Σ⟨a, b⟩ over the pairs, with each b held."""
    if not (followed := [pair for pair in pairs if pair[0].requires_grad]):
        return [torch.zeros_like(tensor) for tensor in inputs]
    outputs, cotangents = zip(*followed, strict=True)
    return torch.autograd.grad(outputs, inputs, cotangents, materialize_grads=True)


def in_place_of(wanted: Sequence[bool], found: Iterable[Tensor]) -> tuple[Tensor | None, ...]:
    """Put each gradient at the position of its input, and None at the others."""
    remaining = iter(found)
    return tuple(next(remaining) if needed else None for needed in wanted)


def as_leaves(
    tensors: Sequence[Tensor], wanted: Sequence[bool]
) -> tuple[list[Tensor], list[Tensor]]:
    """Cut tensors off from their history. Return them all, and those that want a gradient."""
    pairs = zip(tensors, wanted, strict=True)
    leaves = [t.detach().requires_grad_(needed) for t, needed in pairs]
    return leaves, [leaf for leaf, needed in zip(leaves, wanted, strict=True) if needed]


def refuse_second_order(*_: Any) -> NoReturn:
    raise ValueError("second derivatives need unroll; pass it")


def _pieces(task: Task) -> Sequence[slice | None]:
    """Cut the first axis into runs of a few samples, which bounds the memory for large batches."""
    batch_shape = task.grid.batch_shape
    if not (batch_shape and task.regularizer.is_constant):
        return [None]
    limit = _PIXELS_AT_ONCE.get(task.data.device.type, _PIXELS_AT_ONCE_ON_A_GPU)
    for_threads = math.ceil(torch.get_num_threads() / math.prod(batch_shape[1:]))
    count = math.ceil(max(limit // math.prod(task.image_shape[1:]), 1) / for_threads) * for_threads
    return [slice(start, start + count) for start in range(0, batch_shape[0], count)]


def _take(tensor: Tensor, rows: slice | None) -> Tensor:
    return tensor if rows is None or len(tensor) == 1 else tensor[rows]


def _surrogate(
    task: Task, rows: Tensor, cotangent: Tensor, call: Call
) -> list[tuple[Tensor, Tensor]]:
    """Solve the adjoint problem of a recorded task, and return `Linearisation.surrogate`."""
    given, device = task.data.dtype, task.data.device
    effort = effort_for(call.gradient, task, call.options.tol, is_rounded(rows))
    dtype = widest_dtype(device) if effort.is_wide else rows.dtype
    task = replace(task, **{name: t.to(dtype) for name, t in task.tensors().items()})  # type: ignore[arg-type]
    with torch.no_grad():
        detached: Any = frozen(
            task.tensors() | dict(operator=task.operator, regularizer=task.regularizer)
        )
        plain = replace(task, **detached)
        # This problem lacks the data's range, which only served the proof and moves with the data.
        problem = ImageProblem(plain.without_ties())
        record = forward = unpacked(rows, problem)
        if effort.refinement:
            record = refined(checked(plain, dtype, device), forward, effort, call.options.backend)
        around = Linearisation(problem, *record[:3])

        # The gradient is linear in the cotangent, whose own size might not survive being squared.
        batch, cotangent = problem._batch, problem.variable.with_zero_fields(cotangent.to(given))
        size = batch.flatten(cotangent).abs().amax(1)
        size = size.where(size != 0, 1.0)
        unit = cotangent / batch.spread(size, cotangent)
        u, v = (
            part.to(dtype) for part in solve_adjoint(around, unit, forward, effort, call.options)
        )
        adjoint = Point(u.mul_(batch.spread(size, u)), v.mul_(batch.spread(size, v)))
    return list(around.surrogate(ImageProblem(task.without_ties()), cotangent.to(dtype), adjoint))
