"""Solves in the cheapest precision that reaches the tolerance."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from numbers import Real
from typing import Any

import torch

from torchpdhg._core.problem import Problem
from torchpdhg._core.structure import DEFAULT_MAX_ITER
from torchpdhg._errors import ConvergenceWarning
from torchpdhg._solve import solve
from torchpdhg._solver.result import Result, Status
from torchpdhg._tensors import widest_dtype

FLOAT32_TOL = 1e-5  # float32 often goes further, but then needs more iterations than float64.


def solve_precisely(
    build: Callable[[torch.dtype | None], Problem], dtype: torch.dtype | None, **options: Any
) -> tuple[Problem, Result]:
    """Solve `build(dtype)`. Without a dtype, move to float64 when float32 cannot get there."""
    problem = build(dtype)
    if dtype is not None or problem.dtype == widest_dtype(problem.device):
        return problem, solve(problem, **options)
    if isinstance(options["tol"], Real) and 0 < float(options["tol"]) < FLOAT32_TOL:
        problem = build(torch.float64)
    first = solve(problem, **options)
    if first.status != Status.STALLED or problem.dtype == torch.float64:
        return problem, first
    problem = build(torch.float64)
    options["max_iter"] = (options["max_iter"] or DEFAULT_MAX_ITER) - int(first.iterations.max())
    second = solve(problem, x0=first.x, y0=first.y, **options)
    return problem, replace(second, iterations=first.iterations + second.iterations)


def warn_if_short(result: Result, tol: float) -> None:
    """Warn the caller of a door, who gets no `Result`, about a solve that stopped short."""
    if tol > 0 and not result.converged.all():
        error = float(torch.where(result.gap.isinf(), result.residual, result.gap).max())
        warnings.warn(
            f"stopped after {int(result.iterations.max())} iterations with an error of "
            f"{error:.1e}, above {tol=:g}. {result.message}",
            ConvergenceWarning,
            stacklevel=3,
        )
