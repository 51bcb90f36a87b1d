"""The objective, the dual bound and the KKT error of any problem."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpdhg._core.problem import Problem
from torchpdhg._core.state import Point, Steps
from torchpdhg._tensors import widest_dtype
from torchpdhg.functions._numerics import vanishing_step

# Where one side of the KKT conditions is zero at the solution, this share of the other stands in.
_BORROWED_SCALE = 1e-2


class Measures(NamedTuple):
    """How good a point is, per sample."""

    objective: np.ndarray
    bound: np.ndarray  # on the optimum, from below; −∞ where nothing is proven
    residual: np.ndarray
    g_gap: np.ndarray  # g's share of objective − bound: g(Ax) + g*(y) − ⟨Ax, y⟩
    stationarity: np.ndarray | float = math.nan  # the relative primal residual, for `Tuning`

    @property
    def gap(self) -> np.ndarray:
        return relative_gap(self.objective, self.bound)


def relative_gap(objective: np.ndarray, bound: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):
        gap = np.where(objective <= bound, 0.0, (objective - bound) / np.abs(objective))
    return np.where(np.isfinite(objective) & np.isfinite(bound), gap, math.inf)


def general_sums(problem: Problem, point: Point, steps: Steps) -> list[Tensor]:
    """Return the objective, the bound, g's share of the gap, and the sums of `kkt_error`."""
    (x, y), total = point, steps.batch.sum
    Ax, ATy = problem.A.apply(x), problem.A.adjoint(y)
    gradient = None if problem.f2 is None else problem.f2.gradient(x)
    coupled, feasible = coupled_value(problem, Ax, y)
    objective = total(problem.f.terms(x)) + coupled
    if problem.f2 is not None:
        objective = objective + total(problem.f2.terms(x))
    bound = g_gap = torch.full_like(objective, -math.inf)
    if problem.f.has_conjugate and problem.g.has_conjugate:
        bound = torch.where(feasible, dual_value(problem, point, ATy, gradient), bound)
        g_gap = coupled + total(problem.g.conjugate_terms(y)) - total(Ax * y)
    return [objective, bound, g_gap, *kkt_sums(problem, point, steps, Ax, ATy, gradient)]


def coupled_value(problem: Problem, Ax: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """Return (g □ g2)(Ax), and whether Ax is in its domain; if not, the nearest value stands in."""
    g, g2, total = problem.g, problem.g2, problem._batch.sum
    if g2 is None:
        value = total(g.terms(Ax))
        nearest = total(g.terms(g.prox(Ax, vanishing_step(Ax))))
        return torch.where(value == math.inf, nearest, value), value < math.inf
    # Any split bounds the infimum from above. This one attains it at a saddle point, and at
    # every point if g2 is a quadratic with one weight.
    step = 1 / g2.strong_convexity
    part = g.prox(Ax - g2.conjugate_gradient(y) + step * y, step)
    value = total(g.terms(part)) + total(g2.terms(Ax - part))
    return value, value < math.inf


def dual_value(
    problem: Problem, point: Point, ATy: Tensor, gradient: Tensor | None = None
) -> Tensor:
    """Evaluate the dual at y, shrunk towards zero as far as the domain of f* demands."""
    (x, y), f, f2, batch = point, problem.f, problem.f2, problem._batch
    v = ATy if gradient is None else ATy + gradient
    excess = batch.sum(x.new_ones(batch.shape))
    if x.numel() and (f2 is None or f2.has_conjugate):
        excess = torch.maximum(excess, batch.flatten(f.dual_excess(-v)).amax(1))
    excess = excess.nan_to_num(posinf=1.0)  # Shrinking all the way to zero would prove nothing.
    on_x, on_y = batch.spread(excess, x), batch.spread(excess, y)

    value = -batch.sum(f.conjugate_terms(-v / on_x))
    for h in (problem.g, problem.g2):
        if h is not None:
            value -= batch.sum(h.conjugate_terms(y / on_y))
    if f2 is None or gradient is None:
        return value
    if f2.has_conjugate:
        return value - batch.sum(f2.conjugate_terms(gradient / on_x))
    return value + batch.sum(f2.terms(x)) - batch.sum(gradient * x)


def kkt_sums(
    problem: Problem,
    point: Point,
    steps: Steps,
    Ax: Tensor,
    ATy: Tensor,
    gradient: Tensor | None,
) -> list[Tensor]:
    """Return the squared norms of both optimality residuals, and of the terms they consist of.

    A residual is the move that a prox step makes from the point, divided by the step.
    """
    (x, y), tau, sigma = point, steps.primal(point.x), steps.dual(point.y)
    descent, primal_size, ascent, dual_size = ATy, ATy, Ax, Ax
    if gradient is not None:
        descent, primal_size = ATy + gradient, ATy.abs() + gradient.abs()
    if problem.g2 is not None:
        smoothing = problem.g2.conjugate_gradient(y)
        ascent, dual_size = Ax - smoothing, Ax.abs() + smoothing.abs()
    primal = (x - problem.f.prox(x - tau * descent, tau)) / tau
    dual = (y - problem.g.conjugate_prox(y + sigma * ascent, sigma)) / sigma

    def squared(vector: Tensor, scale: Tensor | None) -> Tensor:
        wide = vector.to(widest_dtype(vector.device)).square()
        return steps.batch.sum(wide if scale is None else wide * scale)

    t, s = steps.primal_scale, steps.dual_scale
    return [squared(primal, t), squared(dual, s), squared(primal_size, t), squared(dual_size, s)]


def kkt_error(
    steps: Steps,
    primal: np.ndarray,
    dual: np.ndarray,
    primal_size: np.ndarray,
    dual_size: np.ndarray,
) -> np.ndarray:
    """Combine the sums of `kkt_sums` into the larger of the two relative residuals."""
    exchange, borrowed = steps.sigma / steps.tau, _BORROWED_SCALE**2
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        primal_error = primal / np.maximum(primal_size, borrowed * exchange * dual_size)
        dual_error = dual / np.maximum(dual_size, borrowed / exchange * primal_size)
    return np.sqrt(np.maximum(np.where(primal, primal_error, 0), np.where(dual, dual_error, 0)))
