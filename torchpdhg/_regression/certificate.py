"""A lower bound on a linear model's optimum, from a dual point that is first made feasible.

For any y, the optimum is at least −loss*(y) − penalty*(−Aᵀy). That is finite only in the domains of
both conjugates: for the lasso, where |Aᵀy| ≤ l1 in every column. Three steps bring y there:

1. The intercept's equation Σy = 0 is met by a correction that is spread over the rows.
2. On request, conjugate gradients do the same for the columns whose penalty is zero or tiny, and
   for the intercepts of several classes.
3. y is shrunk towards zero until it lies in both domains.

An inequality counts as met if it is up to the rounding of the product that checks it.
"""

import copy
import math
from typing import Any, NamedTuple

import numpy as np
import torch

from torchpdhg._regression.arrays import larger, on_device, quotient, root, surely, where
from torchpdhg._regression.losses import TINY
from torchpdhg._regression.penalties import Penalty
from torchpdhg._regression.task import RegressionTask

# A column counts as unpenalised if its threshold is below the first share of a chance correlation
# and its curvature below the second share of the loss's. Shrinking y for it would prove little.
_TINY_THRESHOLD, _TINY_CURVATURE = 0.02, 1e-8
_ROUNDINGS = 100  # the error of a product, in units of the last place
_MOST_PROJECTION_STEPS = 2000
_PROJECTIONS = 3  # With only one, some hinge fits with a tiny penalty take three times as long.


class Dual(NamedTuple):
    """A dual point with Σy = 0 if there is an intercept, and its reductions over the rows."""

    y: Any
    ATy: Any
    excess: float  # by what factor y lies outside the domain of loss*; at least one
    length: float
    is_corrected: bool  # Otherwise y is the one that was given.


class Assessment(NamedTuple):
    """What one product with A and one with Aᵀ tell about a point."""

    x: Any
    y: Any
    Ax: Any
    dual: Dual
    gradient: Any  # of the loss with respect to x, if that is what `dual.ATy` is; else None
    loss: float
    objective: float
    bound: float  # proven; zero always is, because no term is negative
    estimate: float  # of what `Certificate.tighten` would prove; no less than `bound`


class Certificate:
    """Measures points of one task.

    Attributes:
        task: Its loss and penalty have their vectors where the points must be.
        null_objective: The objective at x = 0.
        null_slope: The root mean square of the loss's derivative there, per unit of sample weight.
        curvature: The loss's curvature per unit of sample weight; zero if it is nonsmooth.
    """

    def __init__(self, task: RegressionTask) -> None:
        self.task = design, loss, _ = task
        self._weight = design.total_weight
        self._weighted = design.weights > TINY
        self._inverse_weights = 1 / where(self._weighted, design.weights, 1.0)
        zero = 0 * design.weights
        with np.errstate(over="ignore", invalid="ignore"):
            self.null_objective = design.total(loss.terms(zero))
        if not self.null_objective < 1e290:
            raise ValueError("y or the sample weights are so large that they overflow; scale them")
        self.null_slope = self._length(loss.derivative(zero)) / math.sqrt(self._weight)
        smooth = loss.curvature is not None
        self.curvature = design.total(loss.curvature) / self._weight if smooth else 0.0
        self._squared_norms, self._norms = design.squared_norms, design.squared_norms**0.5
        uncentred = self._norms + design.by_column(abs(design.means)) * math.sqrt(self._weight)
        self._rounding = _ROUNDINGS * torch.finfo(design.dtype).eps * uncentred
        self._has_all_weights = bool(self._weighted.all())
        self._take(task.penalty)

    def with_penalty(self, penalty: Penalty) -> "Certificate":
        (twin := copy.copy(self))._take(penalty)
        return twin

    def _take(self, penalty: Penalty) -> None:
        self.task = self.task._replace(penalty=penalty)
        tiny = _TINY_CURVATURE * self.curvature * self._squared_norms
        self._without_curvature = (penalty.curvature <= tiny) & (self._norms > 0)
        self._is_norm = penalty.is_l1  # Its conjugate is zero in its domain.
        self._last: Assessment | None = None

    def for_device(self) -> "Certificate":
        """Return the one for points on the design's device, whose `assess` never waits for it."""
        (design, loss, penalty), device = self.task, self.task.design.device
        if (twin := on_device(self, device)) is not self:
            twin.task = RegressionTask(design, on_device(loss, device), on_device(penalty, device))
            twin._last = None
        return twin

    def assess(self, x: Any, y: Any) -> Assessment:
        """Measure x and y. Without a y, the loss's derivative at x stands in."""
        design, loss, _ = self.task
        # A round measures the same first and last points as the solver's loop does.
        last = self._last
        has_its_x = last and surely(design.number((x == last.x).all()))
        if last and has_its_x and y is not None and not design.largest(abs(y - last.y)):
            return last
        Ax, is_derivative = 0 * design.weights if surely(~x.any()) else design.apply(x), y is None
        x, y = x + 0, loss.derivative(Ax) if y is None else y + 0  # The solver overwrites them.
        dual, value = self._dual(y), design.total(loss.terms(Ax))
        gradient = dual.ATy if is_derivative and not dual.is_corrected else None
        return self.reassess(Assessment(x, y, Ax, dual, gradient, value, *[math.nan] * 3))

    def reassess(self, point: Assessment) -> Assessment:
        """Measure a point that was assessed under another penalty, which takes no product."""
        (design, _, penalty), x, dual = self.task, point.x, point.dual
        objective, bound = point.loss + design.number(penalty.terms(x).sum()), self._bound(dual, x)
        estimate = larger(bound, self._estimate(dual, x, objective))
        self._last = point._replace(objective=objective, bound=bound, estimate=estimate)
        return self._last

    def tighten(self, point: Assessment, enough: float = math.inf) -> float:
        """Return a proven bound near `point.estimate`, at a cost of tens of products."""
        (_, loss, penalty), dual, bound = self.task, point.dual, point.bound
        enough = min(enough, point.estimate - max(point.objective - point.estimate, 0) / 100)
        if bound >= enough:
            return bound
        unpenalised = self._unpenalised(dual, point.x)
        # Aᵀy is best held where it is on the support, because any move there lowers the bound.
        # With collinear columns that may be impossible, but Aᵀy = 0 never is. The dual point of a
        # smooth loss moves so little that it is worth trying without the support first.
        support = self._without_curvature & (point.x != 0)
        violation = -penalty.violation(-dual.ATy)
        attempts = [(violation, unpenalised | support)]
        if self.curvature and (support & ~unpenalised).any():
            attempts.insert(0, (violation, unpenalised))
        if (penalty.threshold * unpenalised).any():
            attempts.append((dual.ATy, unpenalised))
        for residual, held in attempts:
            start, goal = dual, dual.ATy - where(unpenalised, residual, 0.0)
            weights = loss.correction_weights(dual.y)
            for _ in range(_PROJECTIONS):
                if bound >= enough:
                    return bound
                y = self._projected(start, where(held, start.ATy - goal, 0.0), held, weights)
                bound = max(bound, self._bound(corrected := self._dual(y), point.x))
                if y is start.y or corrected.excess == 1:
                    break
                # A row that went past its slope stays there, and the others make up for it.
                inside = y.clip(*loss.slopes)
                start, weights = self._dual(inside), weights * (inside == y)
        return bound

    def zeroing_factor(self, y: Any = None) -> float:
        """Return a factor of the penalty from which on the penalised coefficients are all zero.

        y is optimal when they are. By default it is that of x = 0.
        """
        design, loss, penalty = self.task
        if y is None:
            y = loss.derivative(0 * design.weights)
            if loss.kink is not None and design.intercept:
                # The rows at the quantile itself take up what the others leave of Σy = 0.
                room = where(loss.kink == 0, loss.slopes[1] - loss.slopes[0], 0.0)
                y = y - design.total(y) / (design.total(room) or 1.0) * room
        dual, penalised = self._dual(y), penalty.threshold + penalty.curvature > 0
        return float(penalty.dual_norm(-dual.ATy).max(where=penalised, initial=0)) / dual.excess

    def _dual(self, y: Any) -> Dual:
        design, loss, _ = self.task
        y, is_corrected = y if self._has_all_weights else y * self._weighted, False
        length = self._length(y)
        # A second pass removes what the first leaves when it cancels most of y.
        for _ in range(2 * (design.intercept and design.outputs == 1)):
            imbalance = design.total(y)
            is_met = abs(imbalance) <= design.number(self._rounding[-1]) * length / 4
            if surely(is_met):
                break
            weights = loss.correction_weights(y)
            y = y - where(is_met, 0.0, imbalance / (design.total(weights) + TINY)) * weights
            length, is_corrected = self._length(y), True
        excess = 1.0 if loss.slopes is None else design.largest(loss.dual_excess(y))
        return Dual(y, design.adjoint(y), excess, length, is_corrected)

    def _bound(self, dual: Dual, x: Any) -> float:
        """Return the dual objective of y once it is shrunk."""
        (design, loss, penalty), rounding = self.task, self._rounding * dual.length
        forgiven = penalty.violation(-dual.ATy).clip(-rounding, rounding)
        v, best = -dual.ATy - forgiven, 0.0
        # If the penalty has little curvature, shrinking as if it had none may prove more.
        needed = ample = larger(design.number(penalty.dual_norm(v).max()), dual.excess)
        if not self._is_norm:
            needed = larger(design.number(penalty.dual_excess(v).max()), dual.excess)
        for factor in [needed] if self._is_norm or surely(ample == needed) else [needed, ample]:
            if not surely(factor == math.inf):
                value = -design.total(loss.conjugate_terms(dual.y / factor))
                if not self._is_norm:
                    value = value - design.number(penalty.conjugate_terms(v / factor).sum())
                best = larger(best, where(factor == math.inf, 0.0, value))
        return larger(best - design.number(abs(forgiven * x).sum()), 0.0)

    def _estimate(self, dual: Dual, x: Any, objective: float) -> float:
        """Predict the bound once y is projected onto the unpenalised columns' constraints."""
        number, penalty = self.task.design.number, self.task.penalty
        violation = where(self._unpenalised(dual, x), penalty.violation(-dual.ATy), 0.0)
        is_met = number((abs(violation) <= self._rounding * dual.length).all())
        if surely(is_met):
            return 0.0
        change = root(number((quotient(abs(violation), self._norms) ** 2).sum())) / dual.length
        shrinkage = objective * (change**2 if self.curvature else change)
        bound = self._bound(dual._replace(ATy=dual.ATy + violation), x)
        return where(is_met, 0.0, bound - number(abs(violation * x).sum()) - shrinkage)

    def _unpenalised(self, dual: Dual, x: Any) -> Any:
        chance, penalty = dual.length / math.sqrt(self._weight) * self._norms, self.task.penalty
        tiny = self._without_curvature & (penalty.threshold <= _TINY_THRESHOLD * chance)
        if self._is_norm:
            return tiny
        # Even a tiny curvature proves more than a projection, once it nearly balances the slope.
        violation = penalty.violation(-dual.ATy)
        imbalance = (violation - penalty.curvature * x) ** 2
        return tiny & (imbalance >= 2 * penalty.curvature * abs(violation * x))

    def _projected(self, dual: Dual, residual: Any, held: Any, weights: Any) -> Any:
        """Move y by weights·Av, so that Aᵀy falls by `residual` in the columns that are held."""
        (design, loss, _), y = self.task, dual.y
        inverse = where(held, 1 / where(held, self._squared_norms, 1.0), 0.0)
        tolerance, direction, previous = self._rounding * dual.length / 4, 0.0, math.inf
        for _ in range(min(10 * int(held.sum()) + 20, _MOST_PROJECTION_STEPS)):
            if (abs(residual) <= tolerance).all():
                break
            size = float((residual * residual * inverse).sum())
            direction, previous = inverse * residual + size / previous * direction, size
            move = loss.weighted(weights, design.apply(direction))
            change = where(held, design.adjoint(move), 0.0)
            curvature = float((change * direction).sum())
            if not curvature > 0:
                break
            y, residual = y - size / curvature * move, residual - size / curvature * change
            if not self._length(y) < 2 * dual.length:  # The equations have no solution nearby.
                return dual.y
        return y

    def _length(self, y: Any) -> float:
        return root(self.task.design.total(y * y * self._inverse_weights))
