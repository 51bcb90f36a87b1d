"""The start, the steps and the certificate of a restoration problem."""

import math
from functools import cached_property, reduce
from typing import Any, NamedTuple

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
from torchpdhg._images.restoration.proof.limits import Limits
from torchpdhg._images.restoration.proof.prover import Prover
from torchpdhg._images.restoration.start import Guess, first_guess
from torchpdhg._images.restoration.steps import (
    BlockScales,
    ImageScale,
    block_scales,
    first_primal_weight,
    measure_scale,
    typical_gradient,
)
from torchpdhg._tensors import Parameter, copy, like, value_range, widest_dtype, zeros
from torchpdhg.functions import L1, Function, Zero
from torchpdhg.functions._numerics import rounding
from torchpdhg.functions._weighted import WeightedSum

_RELAXATION = 1.9  # The iterations fall about in proportion, until they oscillate near 2.
_ROUNDINGS = 4  # in machine epsilons: what rounding may add to x, or to a term of a sum
# A weight of this many times the data term's gradient may flatten an image. Below it, the search
# for a constant solution would cost some iterations' time and find none.
_FLATTENING = 2.0
_GAP_RATIO = 12.0  # f's share of the gap over g's, at the best steps for ℓ1 terms


class TermSums(NamedTuple):
    """What a certificate needs of one term h(Ax), per sample."""

    value: Any
    conjugate: Any  # infinite if y is outside its domain, and NaN if Ax is
    coupling: Any  # ⟨y, Ax⟩
    residual: Any  # This and the next are as in `measures.kkt_sums`.
    Ax_size: Any
    y_size: Any  # ‖y‖², in the scaled variables


class Checked(NamedTuple):
    """The columns of a check's table."""

    objective: Any
    bound: Any
    g_gap: Any
    primal_residual: Any
    dual_residual: Any
    y_size: Any
    Ax_size: Any
    x_size: Any
    penalty: Any  # the regulariser's value

    def with_term(self, term: TermSums) -> "Checked":
        """Add one more block of g, whose Aᵀy is counted already."""
        return self._replace(
            objective=self.objective + term.value,
            bound=self.bound - term.conjugate,
            g_gap=self.g_gap + (term.value + term.conjugate - term.coupling),
            dual_residual=self.dual_residual + term.residual,
            y_size=self.y_size + term.y_size,
            Ax_size=self.Ax_size + term.Ax_size,
        )


class Restoration(Structure):
    """Stops on a proven gap, and tells by the KKT error when a proof may succeed.

    Where f* is finite near −Aᵀy, each check has a gap at little cost. Elsewhere it takes `Prover`.

    The KKT error is the larger of two parts, neither of which depends on the image's scale or
    offset. Stationarity is the primal residual, beyond what rounding x explains, over ‖A‖·‖y‖.
    Consistency is how far y is from a subgradient of g at Ax.

    Args:
        proves: If false, the KKT error stops a solve whose checks have no gap. That suits solves
            whose accuracy is not reported.
    """

    problem: ImageProblem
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
        # Otherwise y may miss the dual's domain a little, and is shrunk into it for the bound.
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
        # There the gap balances the steps up to four times better than the distances do. Elsewhere
        # it is no better, and with strong smoothing it shrinks τ without end.
        is_linear = self.task.fidelity.is_piecewise_linear and all(
            isinstance(term.function, L1) for term in p.terms
        )
        # The ℓ2 fidelity takes up a primal residual at little cost, but cannot reach a field's.
        is_forgiving = self.task.fidelity.is_quadratic and not p.variable.fields
        return Tuning(
            "halpern" if is_linear else "pdhg",
            relaxation=_RELAXATION,
            primal_weight=first_primal_weight(p, self._image_scale, self.weight.typical()),
            gap_ratio=_GAP_RATIO if is_linear and self.has_gap and not p.is_split else None,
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
        p, x, duals = self.problem, point.x, self.problem.duals(point.y)
        blocks = zip(
            p.terms, duals[p.is_split :], self.scales(steps).dual[p.is_split :], strict=True
        )
        terms = [
            self._term_sums(term.function, term.operator.apply(x), y, steps, scale)
            for term, y, scale in blocks
        ]
        if p.is_split:
            terms.append(self.data_sums(p.K.apply(p.variable.image(x)), duals[0], steps))
        return self.combine(p.f, point, steps, p.A.adjoint(point.y), terms)

    def _term_sums(
        self, h: Function, Ax: Tensor, y: Tensor, steps: Steps, scale: Parameter
    ) -> TermSums:
        value = self._total(h.terms(Ax))
        return TermSums(
            value=value,
            conjugate=self._total(h.conjugate_terms(y)) if h.has_conjugate else value * math.nan,
            coupling=self._total(y * Ax),
            residual=self._dual_residual(h, Ax, y, steps, scale),
            Ax_size=self._squared(Ax, scale),
            y_size=self._squared(y, 1 / scale),
        )

    def data_sums(self, fit: Tensor, y: Tensor, steps: Steps) -> TermSums:
        """Return the sums of the data block, where `fit` is Kx."""
        task, h, scale = self.task, self.problem.data_term, self.scales(steps).dual[0]
        feasible, conjugate = fit, self._total(h.conjugate_terms(y))
        counted = like(task.data_weight, y) > 0
        if task.fidelity.takes_counts:  # Kx is positive only in the limit, or up to rounding.
            feasible = fit.clamp(min=torch.finfo(fit.dtype).tiny)
            shortfall = self.batch.flatten((feasible - fit) * counted).amax(1)
            outside = shortfall > rounding(fit) * self.batch.flatten(fit).amax(1)
            conjugate = conjugate.masked_fill(outside, math.nan)
        return TermSums(
            value=self._total(h.terms(feasible)),
            conjugate=conjugate,
            coupling=self._total(y * fit),
            residual=self._dual_residual(h, fit, y, steps, scale),
            Ax_size=self._squared((fit - task.data) * counted, scale),
            y_size=self._squared(y, 1 / scale),
        )

    def combine(
        self, f: Function, point: Point, steps: Steps, ATy: Tensor, terms: list[TermSums]
    ) -> Tensor:
        """Make the table of `sums` from Aᵀy and the terms of g, which a kernel may have summed."""
        g = TermSums(*(sum(column[1:], column[0]) for column in zip(*terms, strict=True)))
        x, objective, move, conjugate = point.x, g.value, ATy, g.conjugate
        if not isinstance(f, Zero):
            tau, objective = steps.primal(x), objective + self._total(f.terms(x))
            move = (x - f.prox(_add_scaled(x, -tau, ATy), tau)).div_(tau)
        bound = torch.full_like(g.value, -math.inf)
        if self.has_gap and self._is_dual_feasible:
            bound = -self._total(f.conjugate_terms(-ATy)) - conjugate
        elif self.has_gap:
            shrunk = self._shrunk_dual(point, ATy)
            bound, conjugate = (part.masked_fill(g.conjugate.isnan(), math.nan) for part in shrunk)
        columns = Checked(
            objective,
            bound,
            g.value + conjugate - g.coupling,
            self._squared(move, self.scales(steps).primal),
            g.residual,
            g.y_size,
            g.Ax_size,
            self._squared(x, 1.0),
            reduce(torch.add, (term.value for term in terms[: len(self.problem.terms)])),
        )
        return torch.stack(columns, dim=1)

    def _shrunk_dual(self, point: Point, ATy: Tensor) -> tuple[Tensor, Tensor]:
        """Return the dual bound and g*(y), with y shrunk into the domain of g*."""
        g, (x, y) = self.problem.g, point
        excess = self.batch.flatten(g.dual_excess(y)).amax(1).nan_to_num(posinf=1.0).clamp(min=1)
        y, ATy = (part / self.batch.spread(excess, part) for part in (y, ATy))
        return measures.dual_value(self.problem, Point(x, y), ATy), self._total(
            g.conjugate_terms(y)
        )

    def _dual_residual(
        self, h: Function, Ax: Tensor, y: Tensor, steps: Steps, scale: Parameter
    ) -> Tensor:
        sigma = self.batch.spread(steps.sigma, y) * like(scale, y)
        move = (y - h.conjugate_prox(_add_scaled(y, sigma, Ax), sigma)).div_(sigma)
        return self._squared(move, scale)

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

    def _total(self, terms: Tensor) -> Tensor:
        """Sum each sample's terms: all in float64 for a proof, and else each row as it is."""
        by_rows = not self.has_gap and terms.ndim > len(self.batch.shape)
        return self.batch.sum(terms.sum(-1, keepdim=True) if by_rows else terms)

    def _squared(self, vector: Tensor, scale: Parameter) -> Tensor:
        """Return the scaled ‖·‖² of each sample. It proves nothing, so it may be rough."""
        if isinstance(scale, Tensor):
            vector, scale = vector * scale.sqrt(), 1.0
        rows = torch.linalg.vector_norm(vector, dim=-1, keepdim=True)
        return self.batch.sum(rows.to(widest_dtype(vector.device)).square()) * scale


def _add_scaled(x: Tensor, factor: Parameter, v: Tensor) -> Tensor:
    """Return x + factor·v, in one pass."""
    return torch.addcmul(x, factor, v) if isinstance(factor, Tensor) else x.add(v, alpha=factor)
