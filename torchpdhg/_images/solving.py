"""Solves an image call, in the cheapest precision that reaches its tolerance."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchpdhg._errors import ConvergenceWarning
from torchpdhg._fork import fork_safe
from torchpdhg._images.auto_weight import choose_weight, per_sample
from torchpdhg._images.denoising.signal import has_exact_start
from torchpdhg._images.parts import Solved, solve_in_parts
from torchpdhg._images.problem import ImageProblem
from torchpdhg._images.reading import Call
from torchpdhg._images.selection import solvable, structure_for
from torchpdhg._images.task import Task
from torchpdhg._images.values import checked, checked_weight
from torchpdhg._solver.bars import status_line
from torchpdhg._solver.result import Result, Status
from torchpdhg._solver.run import run
from torchpdhg._tensors import computable, library_of, widest_dtype

FLOAT32_TOL = 1e-5  # float32 often goes further, but then needs more iterations than float64.


def build(call: Call) -> ImageProblem:
    """Check the values, choose the weight if that was asked for, and state the problem."""
    with status_line("preparing", call.progress) as show:
        task = checked(call.task, call.dtype, call.device)
        if not call.auto_weight:
            return solvable(task)
        chosen, noise = choose_weight(task, call.task.is_rgb, show)
    weight = checked_weight(per_sample(chosen, task), "weight", task.data)
    problem = solvable(replace(task, weight=weight))
    problem.weight, problem.noise = chosen, noise
    return problem


@fork_safe()
def solve_call(call: Call, is_reported: bool = True, keeps_point: bool = True) -> Solved:
    """Return the image in the solver's axes, the result, and what else was found out.

    A solve that is not reported leaves out what only its history and a gap with `tol=0` would show.
    """
    return solve_in_parts(partial(_solve_at_once, is_reported=is_reported), keeps_point, call)


def _solve_at_once(call: Call, is_reported: bool) -> Solved:
    problem, options = build(call), call.options
    proves = is_reported or options.tol > 0
    found: dict[str, Any] = dict(impulses=call.impulses)
    if problem.weight is not None:
        found.update(weight=torch.tensor(problem.weight), noise=torch.tensor(problem.noise))
        task = replace(call.task, weight=per_sample(problem.weight, call.task))
        call = replace(call, task=task, auto_weight=False)

    def can_widen() -> bool:
        return call.dtype is None and problem.dtype != widest_dtype(problem.device)

    if can_widen() and 0 < options.tol < FLOAT32_TOL:
        problem = build(replace(call, dtype=torch.float64))
    structure = structure_for(problem, proves)
    structure.can_widen, structure.needs_history = can_widen(), is_reported
    # Where rounding spoils an exact start, finding it again in float64 is quicker than iterating.
    is_exact = has_exact_start(problem.task)
    is_trial = is_exact and can_widen() and options.tol > 0
    result = run(
        structure, replace(options, max_iter=0) if is_trial else options, progress=call.progress
    )
    if is_trial and not result.converged.all():
        problem = build(replace(call, dtype=torch.float64))
        result = run(structure_for(problem, proves), options, progress=call.progress)
    if can_widen() and result.status == Status.STALLED:
        first, problem = result, build(replace(call, dtype=torch.float64))
        options = replace(options, max_iter=options.max_iter - int(first.iterations.max()))
        result = run(
            structure_for(problem, proves), options, first.x, first.y, progress=call.progress
        )
        result = replace(result, iterations=first.iterations + result.iterations)
    if result.status == Status.DIVERGED:  # The picture would be NaN.
        raise ValueError(result.message)

    image = problem.variable.image(result.x).contiguous()
    if problem.task.is_plain and (not is_exact or result.iterations.any()):
        _clip_to_range(image, problem.task)
    return image, result, found


def solve_or_warn(call: Call) -> Tensor:
    """Return the image to a caller who gets no `Result`, and warn if the solve stopped short."""
    return solve_and_warn(call, keeps_point=False)[0]


def solve_and_warn(call: Call, keeps_point: bool = True) -> tuple[Tensor, Result]:
    tol = call.options.tol
    image, result, _ = solve_call(call, is_reported=False, keeps_point=keeps_point)
    if tol > 0 and not result.converged.all():
        error = float(torch.where(result.gap.isinf(), result.residual, result.gap).max())
        warnings.warn(
            f"stopped after {int(result.iterations.max())} iterations with an error of "
            f"{error:.1e}, above {tol=:g}. {result.message}",
            ConvergenceWarning,
            stacklevel=4,
        )
    return image, result


def _clip_to_range(x: Tensor, task: Task) -> None:
    """Keep each channel within its input's range, which can only lower the objective."""
    axes, box = tuple(range(-task.grid.spatial_dims, 0)), task.bounds
    values, image = computable(task.data), computable(x)
    library = library_of(image)
    for extreme, limit in (library.amin, library.maximum), (library.amax, library.minimum):
        end = extreme(values, axes, keepdims=True)
        limit(image, end if box is None else end.clip(box.lower, box.upper), out=image)
