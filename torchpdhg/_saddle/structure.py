"""What the solver knows about a problem beyond its parts."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpdhg._saddle import measures
from torchpdhg._saddle.first_ratio import first_ratio
from torchpdhg._saddle.measures import Measures
from torchpdhg._saddle.problem import Problem
from torchpdhg._saddle.scaling import Scaling, choose_scaling
from torchpdhg._saddle.state import Point, Steps
from torchpdhg._tensors import to_host, zeros

DEFAULT_MAX_ITER = 100_000


@dataclass(frozen=True)
class Tuning:
    """The choices that `solve` makes when the user leaves them open.

    Attributes:
        method: The method behind `method="auto"`.
        relaxation: The over-relaxation that goes with it, if it is "pdhg".
        ratio: The first ω = √(σ/τ), for all samples or for each.
        slack_ratio: Balance ω so that f's share of the duality gap is this many times g's.
            None balances the distances that x and y travel.
        slack_decay: Early on, that proportion is slack_ratio/k^slack_decay at iteration k.
        scaling: A diagonal preconditioner.
    """

    method: str = "halpern"
    relaxation: float = 1.8
    ratio: float | np.ndarray = 1.0
    slack_ratio: float | np.ndarray | None = None
    slack_decay: float = 0.0
    scaling: Scaling | None = None


class Recentred(NamedTuple):
    """The same problem in the variable x − origin."""

    structure: "Structure"
    origin: Tensor


class Refutation(NamedTuple):
    """A proof that there is no solution: a direction of y if `infeasible`, and else one of x."""

    infeasible: bool
    ray: Tensor


class Structure:
    """A problem's start, step scale and certificate. This class assumes nothing about it.

    A certificate comes in two halves, so that a fused kernel can replace the first and the host
    waits for the device only once: `sums` reduces a point to a few numbers, and `conclude` turns
    them into measures.

    Attributes:
        max_iter: The limit on iterations if the user sets none.
        maximize: The user maximises the negative of this objective, and is told that value.
        check_cost: How many iterations take as long as one check.
        halpern_after: The iterations after which `method="auto"` hands PDHG over to Halpern.
    """

    max_iter: int = DEFAULT_MAX_ITER
    maximize: bool = False
    check_cost: float = 2.0
    halpern_after: float = math.inf

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.batch = problem._batch
        self._cold_residuals: np.ndarray | None = None
        self._own_pulls = np.zeros((2, 1))

    def start(self) -> Point:
        """Return a new starting point, which the solver will overwrite."""
        p = self.problem
        return Point(
            zeros(p.primal_shape, p.dtype, p.device), zeros(p.dual_shape, p.dtype, p.device)
        )

    def tuning(self, precondition: bool) -> Tuning:
        scaling = choose_scaling(self.problem) if precondition else None
        primal, dual = curvatures(self.problem)
        ratio: float | np.ndarray = 1.0
        if primal and dual and scaling is None:
            ratio = math.sqrt(primal / dual)  # Optimal for a strongly convex-concave Lagrangian.
        elif precondition:
            ratio = first_ratio(self.problem, scaling)
        # Without curvature the iterates circle the solution, and only restarts cut that short.
        method = "pdhg" if primal or dual else "halpern"
        return Tuning(method, ratio=ratio, scaling=scaling)

    def recentred(self) -> Recentred | None:
        """Offer a variable in which the iteration loses less to rounding."""
        return None

    def resolution(self) -> float | np.ndarray:
        """Return the relative accuracy to which a solution can be stored."""
        return torch.finfo(self.problem.dtype).eps

    def sums(self, point: Point, steps: Steps) -> Tensor:
        """Return a table with one row per sample, on the problem's device."""
        problem = self.problem
        if self._cold_residuals is None:
            cold = measures.general_sums(problem, self.start(), steps)[3:5]
            self._cold_residuals = to_host(torch.stack(cold)).astype(float)
        columns = measures.general_sums(problem, point, steps)
        if not self._cold_residuals.all():
            columns += measures.uncoupled_residuals(problem, point, steps)
        return torch.stack(columns, dim=1)

    def prefetch(self, point: Point) -> Point:
        """Queue copies of what `conclude` reads of the point; they arrive with the sums."""
        return point

    def conclude(self, table: np.ndarray, point: Point, steps: Steps) -> Measures:
        objective, bound, slack, primal, dual, slope, drive, *uncoupled = table.T
        limits, cold = np.full(2, math.inf), self._cold_residuals
        if cold is not None:
            # A borrowed scale is only as right as τ/σ, which may be many powers of ten off. So it
            # is limited to the residual at the start, or else to the most that the side's own
            # functions have pulled. If that is zero too, the side must really be vanishing, and
            # then its residual is about as small as its terms.
            if uncoupled:
                self._own_pulls = np.maximum(self._own_pulls, uncoupled)
            known = np.where(cold > 0, cold, self._own_pulls)
            vanishing = np.array([primal, dual]) <= 4 * np.array([slope, drive])
            limits = np.where(vanishing & (known == 0), math.inf, known)
        error = measures.kkt_error(steps, primal, dual, slope, drive, limits)
        return Measures(objective, bound, error, slack)

    def present(self, point: Point) -> Point:
        """Return the point to report for an iterate, which must stay unchanged."""
        return point

    def refute(self, point: Point) -> Refutation | None:
        """Look for a proof that a problem of one sample has no solution. Called now and then."""
        return None

    def constraints_only(self) -> Problem:
        """Return the problem without its objective. Needed if `refute` finds directions of x."""
        raise NotImplementedError


def curvatures(problem: Problem) -> tuple[float, float]:
    """Return how strongly convex the Lagrangian is in x, and how strongly concave in y."""
    primal = sum(h.strong_convexity for h in (problem.f, problem.f2) if h is not None)
    dual = sum(1 / h.lipschitz for h in (problem.g, problem.g2) if h is not None and h.lipschitz)
    return primal, dual
