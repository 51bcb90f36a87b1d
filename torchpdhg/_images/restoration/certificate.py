"""The start, the steps and the certificate of a restoration problem."""

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchpdhg._core import measures
from torchpdhg._core.measures import Measures
from torchpdhg._core.state import Point, Steps
from torchpdhg._core.structure import Accelerator, Goal, Structure, Tuning
from torchpdhg._images.circling import halpern_after
from torchpdhg._images.kernel_weight import KernelWeight, as_kernel_weight
from torchpdhg._images.problem import ImageProblem
from torchpdhg._images.restoration.flat import try_flat
from torchpdhg._images.restoration.preconditioner import Preconditioner
from torchpdhg._images.restoration.proof.limits import Limits
from torchpdhg._images.restoration.proof.prover import Prover
from torchpdhg._images.restoration.start import Guess, first_guess
from torchpdhg._images.restoration.steps import (
    BlockScales,
    ImageScale,
    block_scales,
    damped_primal_weight,
    first_primal_weight,
    measure_scale,
    typical_gradient,
)
from torchpdhg._images.restoration.sums import PlainSums
from torchpdhg._tensors import copy, value_range, zeros
from torchpdhg.functions import L1
from torchpdhg.functions._weighted import WeightedSum

_RELAXATION = 1.9  # The iterations fall about in proportion, until they oscillate near 2.
_RELAXATION_NESTED = 1.6  # More magnifies the errors of an inexact prox.
# Of a nested iteration's primal weight, over the one that gives a picture soonest. A larger one
# ends the solve sooner, until in float32 it keeps the proof from closing.
_MOST_GROWTH = 2.5
_ROUNDINGS = 4  # in machine epsilons: what rounding may add to x, or to a term of a sum
# A weight of this many times the data term's gradient may flatten an image. Below it, the search
# for a constant solution would cost some iterations' time and find none.
_FLATTENING = 2.0


class Restoration(Structure):
    """Stops on a proven gap, and tells by the KKT error when a proof may succeed.

    Where f* is finite near −Aᵀy, each check has a gap at little cost. Elsewhere it takes `Prover`.

    The KKT error is the larger of two parts, neither of which depends on the image's scale or
    offset. Stationarity is the primal residual, beyond what rounding x explains, over ‖A‖·‖y‖.
    Consistency is how far y is from a subgradient of g at Ax.

    Args:
        proves: If false, the KKT error stops a solve whose checks have no gap. That suits solves
            whose accuracy is not reported.

    Attributes:
        is_nested: `tuning` has chosen the iteration of `nested.py`.
        data_share: The data block's part of the limit on τσ, if it is preconditioned.
    """

    problem: ImageProblem
    dual_step: Preconditioner | None = None
    is_nested = False
    data_share = 1.0
    check_cost = 5.0

    def __init__(self, problem: ImageProblem, accelerate: Accelerator, proves: bool = True) -> None:
        super().__init__(problem, accelerate)
        self.task = task = problem.task
        ends = (task.bounds.lower, task.bounds.upper) if task.bounds else (math.inf,)
        is_confined = all(math.isfinite(limit) for end in ends for limit in value_range(end))
        self.has_gap = (
            not problem.variable.fields
            and problem.g.has_conjugate
            and (is_confined or (task.operator is None and value_range(task.data_weight)[0] > 0))
        )
        self._is_dual_feasible = is_confined and task.regularizer.preserves_range
        self._is_nonnegative = all(isinstance(t.function, WeightedSum) for t in problem.terms)
        self._is_denoising, self.prover = self.has_gap and task.operator is None, None
        if self._is_denoising:
            self.halpern_after = halpern_after(task)
        if proves and problem.g.has_conjugate:
            # An operator, or shrinking all of y for a few pixels, makes a check's gap too wide.
            is_tight = self._is_denoising and (self._is_dual_feasible or task.fidelity.is_quadratic)
            self.prover = Prover(problem, is_tight, 0.0 if self._is_nonnegative else -math.inf)
        self._penalty = np.zeros(self.batch.size)  # the regulariser's value at the last check
        self._limits: Limits | None = None
        self._is_zero = np.zeros(self.batch.size, bool)

    @cached_property
    def weight(self) -> KernelWeight:
        """The task's weight, times the strength of the regulariser in multiples of TV."""
        weight = as_kernel_weight(self.task.weight, self.task.image_shape, self.problem)
        return weight._replace(scale=weight.scale * self.problem.strength)

    def start(self) -> Point:
        p, box = self.problem, self.task.bounds
        image = self._guess.image if box is None else box.prox(self._guess.image, 1.0)
        x = copy(p.variable.with_zero_fields(image))
        start = Point(x, zeros(p.dual_shape, p.dtype, p.device))
        due = self.weight.scale > _FLATTENING * typical_gradient(p, self._image_scale.distance)
        if self.weight.map is None and due.any():
            try_flat(p, start, self.weight.scale, due)
        return start

    def tuning(self, precondition: bool) -> Tuning:
        p = self.problem
        # ℓ1 terms alone make a linear program, where only restarts keep the iterates from circling.
        is_linear = self.task.fidelity.is_piecewise_linear and all(
            isinstance(term.function, L1) for term in p.terms
        )
        # The ℓ2 fidelity takes up a primal residual at little cost, but cannot reach a field's.
        is_forgiving = self.task.fidelity.is_quadratic and not p.variable.fields
        first = first_primal_weight(p, self._image_scale, self.weight.typical())
        damped = np.full_like(first, math.inf)
        is_free = precondition and self.runs_as_tuned and p.is_split and not is_linear
        metric = p.K._dual_metric() if is_free else None
        # Under a filter, an ℓ1 fidelity gains little on noisy data and stalls on clean data.
        if metric and not (metric.axis is not None and self.task.fidelity.is_piecewise_linear):
            # Checks and the balance take the mean of the metric's steps for all entries.
            norm, self.is_nested = metric.typical_norm, metric.is_dear
            scales = self._scales = block_scales(p, norm)
            self.dual_step = Preconditioner(p, metric, float(scales.dual[0]))
            self.data_share = float(scales.dual[0]) * (norm / scales.norm) ** 2
            if self.is_nested and self.task.fidelity.is_quadratic:
                damped = damped_primal_weight(p, scales, norm)
        return Tuning(
            "halpern" if is_linear else "pdhg",
            relaxation=_RELAXATION_NESTED if self.is_nested else _RELAXATION,
            primal_weight=np.minimum(first, damped),
            largest_primal_weight=_MOST_GROWTH * damped,
            scaling=self._scales.as_scaling(p) if precondition else None,
            needs_stationarity=not (is_linear or is_forgiving or self._is_denoising),
        )

    def scales(self, steps: Steps) -> BlockScales:
        """Return the factors of τ and of each block's σ that `steps` has."""
        if steps.dual_scale is not None:
            return self._scales
        return BlockScales(1.0, [1.0] * len(self.problem.block_shapes), self.problem.A.norm())

    def resolution(self) -> np.ndarray:
        distance, level = self._image_scale
        return torch.finfo(self.problem.dtype).eps * np.maximum(np.abs(level) / distance, 1.0)

    def sums(self, point: Point, steps: Steps) -> Tensor:
        return self.plain_sums.table(point, steps)

    def conclude(self, table: np.ndarray, point: Point, steps: Steps) -> Measures:
        objective, bound, g_gap, primal, dual, y_size, Ax_size, x_size, self._penalty = table.T
        sizes = self.scales(steps).norm ** 2 * y_size, Ax_size
        eps = torch.finfo(point.x.dtype).eps
        with np.errstate(all="ignore"):
            excess = np.maximum(np.sqrt(primal) - _ROUNDINGS * eps * np.sqrt(x_size) / steps.tau, 0)
            stationarity, with_rounding = (
                measures.kkt_error(steps, square, 0 * dual, *sizes)
                for square in (excess**2, primal)
            )
            # Two measures of y ∈ ∂g(Ax). The second is in the objective's units, but may not exist.
            consistency = np.fmin(
                measures.kkt_error(steps, 0 * primal, dual, *sizes), np.abs(g_gap / objective)
            )
        residual = np.maximum(stationarity, consistency)
        # A check sums its terms in float64, but each of them is rounded.
        typical = np.sqrt(sizes[0] * x_size / math.prod(self.task.grid.shape))
        bound = bound - _ROUNDINGS * eps * (np.abs(objective) + typical)
        # Without a feasible y, all that is left of the proof is that no term is negative.
        trivial = 0.0 if self.has_gap and self._is_nonnegative else -math.inf
        bound = np.nan_to_num(bound, nan=-math.inf, neginf=trivial)
        return Measures(objective, bound, residual, g_gap, with_rounding)

    def prove(self, measures: Measures, point: Point, steps: Steps, goal: Goal) -> Measures:
        if self._is_nonnegative:
            limits = self._limits = self._limits or Limits(self.problem, self._guess, goal.tol)
            objective, penalty = measures.objective, self._penalty
            self._is_zero = limits.is_zero(objective - penalty, penalty, goal.iterations)
            if self.can_widen:
                self.is_too_coarse = limits.is_too_coarse(objective, goal.iterations)
            # Relative errors would compare rounding to rounding.
            measures = measures._replace(residual=np.where(self._is_zero, 0.0, measures.residual))
        if self.prover is None:
            return measures
        measures = self.prover.prove(measures, point, steps, goal)
        self.unprovable = self.prover.has_given_up
        return measures

    def error(self, measures: Measures, tol: float, first_objective: np.ndarray) -> np.ndarray:
        gap = measures.gap
        if self.prover is None:
            return np.where(self._is_zero, 0.0, np.where(np.isinf(gap), measures.residual, gap))
        # Between attempts the gap stands still, and the solve would seem to have stalled.
        forecast = np.maximum(
            np.minimum(gap, self.prover.schedule.forecast), np.nextafter(tol, math.inf)
        )
        # A regulariser that is a constraint is met only in the limit.
        has_no_gap = self._is_zero | np.isinf(self._penalty)
        return np.where(has_no_gap, measures.residual, np.where(gap <= tol, gap, forecast))

    def present(self, point: Point) -> Point:
        return point if self.prover is None else point._replace(x=self.prover.proven_point(point.x))

    @property
    def plain_sums(self) -> PlainSums:
        return PlainSums(
            self.problem, self.batch, self.scales, self.has_gap, self._is_dual_feasible
        )

    @cached_property
    def _guess(self) -> Guess:
        with torch.no_grad():
            return first_guess(self.problem)

    @cached_property
    def _image_scale(self) -> ImageScale:
        return measure_scale(self.task, self.batch.flatten(self._guess.image))

    @cached_property
    def _scales(self) -> BlockScales:
        return block_scales(self.problem)
