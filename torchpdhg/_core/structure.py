"""What the solver knows about a problem beyond its parts."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpdhg._core import measures
from torchpdhg._core.backend import Backend, DualStep
from torchpdhg._core.measures import Measures
from torchpdhg._core.primal_weight import first_primal_weight
from torchpdhg._core.problem import Problem
from torchpdhg._core.scaling import Scaling, choose_scaling
from torchpdhg._core.state import Point, Steps
from torchpdhg._tensors import zeros

DEFAULT_MAX_ITER = 100_000
# An objective has vanished at the resolution to this power, times the first one. A higher power is
# out of reach of a nonsmooth loss, whose value keeps the rounding of every term.
_VANISHED = 0.75

# (structure, the user's name of a back end) ↦ a back end of the application, or None for torch.
Accelerator = Callable[[Any, str], Backend | None]


@dataclass(frozen=True)
class Tuning:
    """The choices that `solve` makes when the user leaves them open.

    Attributes:
        method: The method behind `method="auto"`.
        relaxation: The over-relaxation that goes with it, if it is "pdhg".
        primal_weight: The first primal weight ω = √(σ/τ), for all samples or for each.
        gap_ratio: Balance ω so that f's share of the duality gap is this many times g's.
            None balances the distances that x and y travel.
        gap_decay: Early on, that proportion is gap_ratio/k^gap_decay at iteration k.
        scaling: A diagonal preconditioner.
        needs_stationarity: Beside the distances, keep the primal residual below g's gap.
        largest_primal_weight: Balancing goes no higher.
    """

    method: str = "halpern"
    relaxation: float = 1.8
    primal_weight: float | np.ndarray = 1.0
    gap_ratio: float | np.ndarray | None = None
    gap_decay: float = 0.0
    scaling: Scaling | None = None
    needs_stationarity: bool = False
    largest_primal_weight: float | np.ndarray = math.inf


class Recentred(NamedTuple):
    """The same problem in the variable x − origin."""

    structure: "Structure"
    origin: Tensor


class InfeasibilityCertificate(NamedTuple):
    """A proof that there is no solution: a direction of y if `infeasible`, and else one of x."""

    infeasible: bool
    ray: Tensor


class Goal(NamedTuple):
    """What a check is to decide."""

    tol: float  # for the gap; zero if the gap does not stop the solve
    active: np.ndarray  # the samples that are still running
    iterations: int
    is_last: np.ndarray  # those that end here, unless they converge
    kkt_tol: float = 0.0  # for the residual; zero if that cannot stop the solve


class Structure:
    """A problem's start, step scale and certificate. This class assumes nothing about it.

    A certificate comes in two halves, so that a fused kernel can replace the first and the host
    waits for the device only once: `sums` reduces a point to a few numbers, and `conclude` turns
    them into measures.

    Attributes:
        accelerate: Offers the application's back ends.
        max_iter: The limit on iterations if the user sets none.
        maximize: The user maximises the negative of this objective, and is told that value.
        check_cost: How many iterations take as long as one check.
        gap_order: The gap falls about as this power of the iterations, and is checked early where
            that says it has reached the tolerance. None, unless `conclude` alone proves it.
        halpern_after: The iterations after which `method="auto"` hands PDHG over to Halpern.
        unprovable: The samples for which `prove` has given up.
        can_widen: The caller goes on in float64 after a stall.
        is_too_coarse: The samples that should therefore stall at once.
        needs_history: Whether anyone reads the history, which begins with a check of the start.
        may_start_solved: Whether that check could end the solve; `start` may rule it out.
        runs_as_tuned: The user has left the method and the steps to `tuning`.
        dual_step: A preconditioned one, which `tuning` may then set. It may keep a state of its
            own, so it goes only with "pdhg", whose iterates are never mixed or replaced.
    """

    max_iter: int = DEFAULT_MAX_ITER
    maximize: bool = False
    check_cost: float = 2.0
    gap_order: float | None = None
    halpern_after: float = math.inf
    unprovable: np.ndarray | bool = False
    can_widen: bool = False
    is_too_coarse: np.ndarray | bool = False
    needs_history: bool = True
    may_start_solved: bool = True
    runs_as_tuned: bool = False
    dual_step: DualStep | None = None

    def __init__(self, problem: Problem, accelerate: Accelerator = lambda *_: None) -> None:
        self.problem, self.accelerate = problem, accelerate
        self.batch = problem._batch

    def start(self) -> Point:
        """Return a new starting point, which the solver will overwrite."""
        p = self.problem
        return Point(
            zeros(p.primal_shape, p.dtype, p.device), zeros(p.dual_shape, p.dtype, p.device)
        )

    def tuning(self, precondition: bool) -> Tuning:
        scaling = choose_scaling(self.problem) if precondition else None
        primal, dual = curvatures(self.problem)
        primal_weight: float | np.ndarray = 1.0
        if primal and dual and scaling is None:
            # Optimal for a strongly convex-concave Lagrangian.
            primal_weight = math.sqrt(primal / dual)
        elif precondition:
            primal_weight = first_primal_weight(self.problem, scaling)
        # Without curvature the iterates spiral slowly towards the solution, which restarts avoid.
        method = "pdhg" if primal or dual else "halpern"
        return Tuning(method, primal_weight=primal_weight, scaling=scaling)

    def recentred(self) -> Recentred | None:
        """Offer a variable in which the iteration loses less to rounding."""
        return None

    def resolution(self) -> float | np.ndarray:
        """Return the relative accuracy to which a solution can be stored."""
        return torch.finfo(self.problem.dtype).eps

    def sums(self, point: Point, steps: Steps) -> Tensor:
        """Return a table with one row per sample, on the problem's device."""
        return torch.stack(measures.general_sums(self.problem, point, steps), dim=1)

    def prefetch(self, point: Point) -> Point:
        """Queue copies of what `conclude` reads of the point; they arrive with the sums."""
        return point

    def conclude(self, table: np.ndarray, point: Point, steps: Steps) -> Measures:
        objective, bound, g_gap, *kkt_sums = table.T
        return Measures(objective, bound, measures.kkt_error(steps, *kkt_sums), g_gap)

    def prove(self, measures: Measures, point: Point, steps: Steps, goal: Goal) -> Measures:
        """Improve the measures by work that is too dear for every check."""
        return measures

    def error(self, measures: Measures, tol: float, first_objective: np.ndarray) -> np.ndarray:
        """Return what must fall to `tol`: the gap where there is one, and else the residual."""
        gap = measures.gap
        if gap.max() < 1:
            return gap
        # An objective on its way to zero never gets a small relative gap. It must come near to
        # rounding, since at `tol` times the first one a small optimum would pass for zero.
        share = np.minimum(self.resolution() ** _VANISHED, tol)
        vanishing = np.abs(measures.objective) < share * np.abs(first_objective)
        return np.where(np.isinf(gap) | ((gap >= 1) & vanishing), measures.residual, gap)

    def present(self, point: Point) -> Point:
        """Return the point to report for an iterate, which must stay unchanged."""
        return point

    def prefetch_search(self, point: Point) -> None:
        """Queue what `detect_infeasibility` needs from a GPU, so that it arrives with the sums."""

    def detect_infeasibility(self, point: Point) -> InfeasibilityCertificate | None:
        """Look for a proof that a problem of one sample has no solution. Called now and then."""
        return None

    def constraints_only(self) -> "Structure":
        """Return the problem without its objective, after a proof that it may be unbounded."""
        raise NotImplementedError


def curvatures(problem: Problem) -> tuple[float, float]:
    """Return how strongly convex the Lagrangian is in x, and how strongly concave in y."""
    primal = sum(h.strong_convexity for h in (problem.f, problem.f2) if h is not None)
    dual = sum(1 / h.lipschitz for h in (problem.g, problem.g2) if h is not None and h.lipschitz)
    return primal, dual
