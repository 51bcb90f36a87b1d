"""A lower bound on a linear model's optimum, from a dual point that is first made feasible.

For any y in the domain of the loss's conjugate, the optimum is at least −loss*(y) − penalty*(−Aᵀy).
That is finite only if |Aᵀy| ≤ l1 in every column without an ℓ2 term. Three steps bring y there:

1. The intercept's equation Σy = 0 is met by a correction that is spread over the rows.
2. On request, conjugate gradients do the same for *stiff* columns, whose penalty is zero or tiny.
3. y is shrunk towards zero until every column, and the loss, admit it.

An inequality counts as met if it is up to the rounding of the product that checks it.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch

from torchpdhg._regression.model import (
    KinkedLoss,
    Model,
    SquaredLoss,
    quotient,
    where,
)

_STIFF = 0.02  # A column is stiff if its ℓ1 weight is below this share of a chance correlation,
_FLAT = 1e-8  # and its ℓ2 weight below this share of the loss's curvature.
_ROUNDINGS, _HUGE = 100, 1e290
_MOST_PROJECTION_STEPS, _CORRECTIONS = 2000, 3


class Dual(NamedTuple):
    """A dual point with Σy = 0 if there is an intercept, and its reductions over the rows."""

    y: Any
    pull: Any  # Aᵀy
    linear: float  # ⟨y, target⟩
    curve: float  # the rest of loss*(y)
    excess: float  # by what factor y lies outside the domain of loss*; at least one
    length: float


class Assessment(NamedTuple):
    """What one product with A and one with Aᵀ tell about a point."""

    x: Any
    y: Any
    prediction: Any
    dual: Dual
    objective: float
    slack: float  # the loss's share of the duality gap
    bound: float  # proven; zero always is, because no term is negative
    estimate: float  # of what `Certificate.tighten` would prove; no less than `bound`


class Certificate:
    """Measures points of one model.

    Attributes:
        null_objective: The objective at x = 0.
        null_slope: The root mean square of the loss's slope there, per unit of sample weight.
        curvature: The loss's second derivative per unit of sample weight.
    """

    def __init__(self, model: Model) -> None:
        self._model = design, loss, penalty = model
        self._weight = design.total(design.weights)
        self._weighted = design.weights > 0
        self._inverse_weights = 1 / where(self._weighted, design.weights, 1.0)
        zero = 0 * loss.target
        with np.errstate(over="ignore", invalid="ignore"):
            self.null_objective = design.total(loss.terms(zero))
        if not self.null_objective < _HUGE:
            raise ValueError("y or the sample weights are so large that they overflow; scale them")
        self.null_slope = self._length(loss.slope(zero)) / math.sqrt(self._weight)
        self.curvature = 0.0
        if isinstance(loss, SquaredLoss):
            self.curvature = design.total(loss.weight) / self._weight
        self._norms = design.spreads**0.5
        self._flat = (penalty.l2 <= _FLAT * self.curvature * design.spreads) & (self._norms > 0)
        uncentred = self._norms + 0
        uncentred[: len(design.means)] += abs(design.means) * math.sqrt(self._weight)
        self._rounding = _ROUNDINGS * torch.finfo(design.dtype).eps * uncentred
        self._last: Assessment | None = None

    def assess(self, x: Any, y: Any) -> Assessment:
        """Measure x and y. Without a y, the loss's slope at x stands in."""
        design, loss, penalty = self._model
        # A caller of `solve` measures the same first and last points as the solver does.
        last = self._last
        if last and y is not None and (x == last.x).all() and not design.largest(abs(y - last.y)):
            return last
        prediction = design.apply(x) if x.any() else 0 * loss.target
        x, y = x + 0, loss.slope(prediction) if y is None else y + 0  # The solver overwrites them.
        dual, value = self._dual(y), design.total(loss.terms(prediction))
        slack = value + dual.linear + dual.curve - float((dual.pull * x).sum())
        objective, bound = value + float(penalty.terms(x).sum()), self._bound(dual, x)
        estimate = max(bound, self._estimate(dual, x, objective))
        self._last = Assessment(x, y, prediction, dual, objective, slack, bound, estimate)
        return self._last

    def tighten(self, point: Assessment) -> float:
        """Return a proven bound near `point.estimate`, at a cost of tens of products."""
        penalty, dual, bound = self._model.penalty, point.dual, point.bound
        stiff = self._stiff(dual)
        # The support is held where it is, because any move there would count against the bound.
        # With collinear columns that may be impossible, but Aᵀy = 0 never is.
        attempts = [(penalty.beyond(dual.pull), stiff | (self._flat & (point.x != 0)))]
        if (penalty.l1 * stiff).any():
            attempts.append((dual.pull, stiff))
        for residual, held in attempts:
            candidates = self._corrections(dual, dual.pull - where(stiff, residual, 0.0), held)
            while point.estimate - bound > max(point.objective - point.estimate, 0) / 100:
                if (corrected := next(candidates, None)) is None:
                    break
                bound = max(bound, self._bound(corrected, point.x))
        return bound

    def largest_useful_factor(self) -> float:
        """Return a factor of the penalty from which on w = 0 is optimal, as small as is known."""
        design, loss, penalty = self._model
        y = loss.slope(0 * loss.target)
        if isinstance(loss, KinkedLoss) and design.intercept:
            # The rows at the quantile itself take up what the others leave of Σy = 0.
            room = where(loss.target == 0, loss.right - loss.left, 0.0)
            y = y - design.total(y) / (design.total(room) or 1.0) * room
        dual = self._dual(y)
        return float(quotient(abs(dual.pull), penalty.l1)[: len(design.means)].max()) / dual.excess

    def _dual(self, y: Any) -> Dual:
        design, loss, _ = self._model
        y = y * self._weighted
        # A second pass removes what the first leaves when it cancels most of y.
        for _ in range(2 * design.intercept):
            length, imbalance = self._length(y), design.total(y)
            if abs(imbalance) <= float(self._rounding[-1]) * length / 4:
                break
            leeway = loss.leeway(y)
            y = y - imbalance / design.total(leeway) * leeway
        length, linear = self._length(y), design.total(y * loss.target)
        if isinstance(loss, KinkedLoss):
            curve, excess = 0.0, design.largest(loss.excess(y))
        else:
            curve, excess = length**2 / (2 * self.curvature), 1.0
        return Dual(y, design.adjoint(y), linear, curve, excess, length)

    def _bound(self, dual: Dual, x: Any) -> float:
        """Return the dual objective of y once it is shrunk."""
        penalty, size = self._model.penalty, abs(dual.pull)
        rounding = self._rounding * dual.length
        forgiven = (size - penalty.l1).clip(0 * rounding, rounding)
        size = size - forgiven
        excess = quotient(size, penalty.l1)
        needed = max(float(where(penalty.l2 > 0, 0.0, excess).max()), dual.excess)
        best = 0.0
        # With a small ℓ2 term, shrinking as if there were none may prove more.
        for factor in {needed, max(float(excess.max()), needed)} - {math.inf}:
            beyond = where(penalty.l2 > 0, (size / factor - penalty.l1).clip(0, None), 0.0)
            conjugate = float(quotient(beyond * beyond, 2 * penalty.l2).sum())
            best = max(best, -(dual.linear + dual.curve / factor) / factor - conjugate)
        return max(best - float((forgiven * abs(x)).sum()), 0.0)

    def _estimate(self, dual: Dual, x: Any, objective: float) -> float:
        beyond = where(self._stiff(dual), self._model.penalty.beyond(dual.pull), 0.0)
        if (abs(beyond) <= self._rounding * dual.length).all():
            return 0.0
        change = math.sqrt(float((quotient(abs(beyond), self._norms) ** 2).sum())) / dual.length
        shrinkage = objective * (change**2 if self.curvature else change)
        bound = self._bound(dual._replace(pull=dual.pull - beyond), x)
        return bound - float(abs(beyond * x).sum()) - shrinkage

    def _stiff(self, dual: Dual) -> Any:
        chance = dual.length / math.sqrt(self._weight) * self._norms
        return self._flat & (self._model.penalty.l1 <= _STIFF * chance)

    def _corrections(self, dual: Dual, goal: Any, held: Any) -> Iterator[Dual]:
        """Yield points whose Aᵀy is `goal` in the held columns, ever nearer the domain of loss*."""
        loss = self._model.loss
        leeway = loss.leeway(dual.y)
        for _ in range(_CORRECTIONS):
            y = self._projected(dual, where(held, dual.pull - goal, 0.0), held, leeway)
            yield (corrected := self._dual(y))
            if not isinstance(loss, KinkedLoss) or y is dual.y or corrected.excess == 1:
                return
            # A row that went past its slope stays there, and the others make up for it.
            inside = y.clip(loss.left, loss.right)
            dual, leeway = self._dual(inside), leeway * (inside == y)

    def _projected(self, dual: Dual, residual: Any, held: Any, leeway: Any) -> Any:
        """Move y by leeway·Av, so that Aᵀy falls by `residual` in the columns that are held."""
        design, y = self._model.design, dual.y
        inverse = where(held, 1 / where(held, design.spreads, 1.0), 0.0)
        tolerance, direction, previous = self._rounding * dual.length / 4, 0.0, math.inf
        for _ in range(min(10 * int(held.sum()) + 20, _MOST_PROJECTION_STEPS)):
            if (abs(residual) <= tolerance).all():
                break
            size = float((residual * residual * inverse).sum())
            direction, previous = inverse * residual + size / previous * direction, size
            move = leeway * design.apply(direction)
            change = where(held, design.adjoint(move), 0.0)
            curvature = float((change * direction).sum())
            if not curvature > 0:
                break
            y, residual = y - size / curvature * move, residual - size / curvature * change
            if not self._length(y) < 2 * dual.length:  # The equations have no solution nearby.
                return dual.y
        return y

    def _length(self, y: Any) -> float:
        return math.sqrt(self._model.design.total(y * y * self._inverse_weights))
