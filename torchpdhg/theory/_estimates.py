"""Regularity constants, estimated from the points of a run."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch

from torchpdhg._core.measures import kkt_sums
from torchpdhg._core.problem import Problem
from torchpdhg._core.smoothed_gap import as_point, smoothed_gap
from torchpdhg._core.state import Point, Steps
from torchpdhg.theory._constants import check_positive
from torchpdhg.theory._rates import Beta

Pair = tuple[Any, Any]


def estimate_error_bound(
    problem: Problem,
    points: Iterable[Pair],
    solution: Pair,
    *,
    beta: Beta,
    tau: float,
    sigma: float,
) -> float:
    """Return η̂(β) = min_k G_β(z_k; z*)/(½‖z_k − z*‖²_V), an estimate of η(β) from above.

    Args:
        problem: One problem, not a batch.
        points: The (x, y) of a run. Those that rounding cannot tell from z* are left out.
        solution: z* = (x*, y*), which must be the only saddle point.
        beta: (β_x, β_y), or one number for both.
        tau: The primal step, which defines the norm.
        sigma: The dual step, likewise.

    Example:
        >>> from torchpdhg import solve
        >>> from torchpdhg.theory import Toy
        >>> toy, points, steps = Toy(mu=0.0, a=0.5), [], dict(tau=1.0, sigma=1.0)
        >>> keep = lambda result: points.append((result.x, result.y))
        >>> _ = solve(toy.problem, method="pdhg", callback=keep, backend="torch", **steps)
        >>> round(estimate_error_bound(toy.problem, points, ([2.0], [0.0]), beta=0.1, **steps), 6)
        2.5
    """

    def twice_the_gap(point: Point) -> float:
        gap = smoothed_gap(problem, *point, beta=beta, center=solution, tau=tau, sigma=sigma)
        return 2 * float(gap)

    return _least_ratio(twice_the_gap, problem, points, solution, tau, sigma)


def estimate_subregularity(
    problem: Problem, points: Iterable[Pair], solution: Pair, *, tau: float, sigma: float
) -> float:
    """Return min_k ‖r(z_k)‖_V*/‖z_k − z*‖_V, an estimate of the constant of metric subregularity.

    r is the shortest generalised gradient of the Lagrangian, found as the move of a short prox
    step over its length.

    Args:
        problem: One problem, not a batch.
        points: The (x, y) of a run. Those that rounding cannot tell from z* are left out.
        solution: z* = (x*, y*), which must be the only saddle point.
        tau: The primal step, which defines the norm.
        sigma: The dual step, likewise.

    Example:
        >>> from torchpdhg.theory import Toy
        >>> problem, solution = Toy(mu=0.0, a=0.5).problem, ([2.0], [0.0])
        >>> eta = estimate_subregularity(problem, [([0.0], [0.0])], solution, tau=1.0, sigma=1.0)
        >>> round(eta, 6)
        0.5
    """
    short = torch.finfo(problem.dtype).eps ** 0.25  # A shorter move would be lost to rounding.
    steps = Steps(problem._batch, np.array([short * tau]), np.array([short * sigma]))

    def squared_residual(point: Point) -> float:
        gradient = None if problem.f2 is None else problem.f2.gradient(point.x)
        Ax, ATy = problem.A.apply(point.x), problem.A.adjoint(point.y)
        primal, dual, *_ = kkt_sums(problem, point, steps, Ax, ATy, gradient)
        return float(tau * primal + sigma * dual)

    return math.sqrt(_least_ratio(squared_residual, problem, points, solution, tau, sigma))


@torch.no_grad()
def _least_ratio(
    measure: Callable[[Point], float],
    problem: Problem,
    points: Iterable[Pair],
    solution: Pair,
    tau: float,
    sigma: float,
) -> float:
    """Return the least of measure(z)/‖z − z*‖²_V."""
    check_positive(tau=tau, sigma=sigma)
    if problem.batch_shape:
        raise ValueError(f"estimates take one problem, not a batch of shape {problem.batch_shape}")

    def squared_norm(x: torch.Tensor, y: torch.Tensor) -> float:
        return float(x.square().sum() / tau + y.square().sum() / sigma)

    saddle = as_point(problem, *solution)
    # This close, fewer than half of the digits of z − z* are right.
    floor = torch.finfo(problem.dtype).eps * squared_norm(*saddle)
    ratios = []
    for pair in points:
        point = as_point(problem, *pair)
        if (distance := squared_norm(point.x - saddle.x, point.y - saddle.y)) > floor:
            ratios.append(measure(point) / distance)
    if not ratios:
        raise ValueError("no point lies away from the solution; record the start of the run too")
    return min(ratios)
