"""A lower bound on a linear model's optimum, from a dual point that is first made feasible.

For any y in the domain of the loss's conjugate, the optimum is at least −loss*(y) − penalty*(−Aᵀy).
That is finite only if |Aᵀy| ≤ l1 in every column without an ℓ2 term. Three steps bring y there:

1. The intercept's equation Σy = 0 is met exactly, by a correction spread over the rows.
2. Conjugate gradients do the same for *stiff* columns, whose penalty is zero or negligible.
3. y is shrunk towards zero until the other columns, and the loss, admit it.
"""

import math
from typing import Any, NamedTuple

import torch

from torchpdhg.problems._regression._design import Design
from torchpdhg.problems._regression._losses import (
    KinkedLoss,
    Loss,
    Penalty,
    SquaredLoss,
    quotient,
    where,
)

_STIFF = 0.02  # A column is stiff if its ℓ1 weight is below this share of a chance correlation.
_FLAT = 1e-8  # An ℓ2 weight below this share of the loss's curvature is negligible.
_ROUNDINGS = 100


class Model(NamedTuple):
    design: Design
    loss: Loss
    penalty: Penalty


class Assessment(NamedTuple):
    """What one product with A and one with Aᵀ tell about a point."""

    x: Any
    y: Any
    balanced: Any  # y, corrected so that Σy = 0 if there is an intercept
    prediction: Any
    pull: Any  # Aᵀ·balanced
    objective: float
    slack: float  # the loss's share of the duality gap


class Certificate:
    def __init__(self, model: Model) -> None:
        self._model = design, loss, penalty = model
        self._weight = design.total(design.weights)
        self._features = len(design.means)
        self._eps = torch.finfo(design.dtype).eps
        # The objective, and the root mean square of y, of the model that predicts zero.
        slope = loss.slope(0 * loss.target)
        self.null_objective = design.total(loss.terms(0 * loss.target))
        self.null_slope = math.sqrt(design.total(quotient(slope**2, design.weights)) / self._weight)
        self.curvature = 0.0
        if isinstance(loss, SquaredLoss):
            self.curvature = design.total(loss.weight) / self._weight
        self._norms = design.spreads**0.5
        self._curved = penalty.l2 > _FLAT * self.curvature * design.spreads
        self._stiff = ~self._curved & (penalty.l1 <= _STIFF * self.null_slope * self._norms)
        self._stiff &= design.spreads > 0
        self.has_stiff_columns = bool(self._stiff[: self._features].any())
        self._shrinking = ~self._curved & ~self._stiff & (design.spreads > 0)

    def assess(self, x: Any, y: Any) -> Assessment:
        """Measure x and y. Without a y, the loss's slope at x stands in."""
        design, loss, penalty = self._model
        prediction = design.apply(x) if x.any() else 0 * loss.target
        given = y = loss.slope(prediction) if y is None else y
        if design.intercept and (imbalance := design.total(y)):
            leeway = loss.leeway(y)
            y = y - imbalance / design.total(leeway) * leeway
        value = design.total(loss.terms(prediction))
        slack = value + design.total(y * (loss.target - prediction)) + self._curve(y)
        objective = value + float(penalty.terms(x).sum())
        return Assessment(x, given, y, prediction, design.adjoint(y), objective, slack)

    def estimate(self, point: Assessment) -> float:
        """Predict `bound` at no further product. Without stiff columns the two are equal."""
        bound = self._shrunk(point.balanced, point.pull)
        if not self.has_stiff_columns:
            return bound
        beyond = self._stiff_violation(point.pull)
        size = self._length(point.balanced)
        change = math.sqrt(float((quotient(beyond, self._norms) ** 2).sum())) / (size or 1.0)
        shrinkage = point.objective * (change**2 if self.curvature else change)
        return max(bound - float((beyond * abs(point.x)).sum()) - shrinkage, 0.0)

    def bound(self, point: Assessment) -> float:
        """Return a lower bound. Zero is always one, because no term is negative."""
        if not self.has_stiff_columns:
            return self._shrunk(point.balanced, point.pull)
        design = self._model.design
        # An equation holds if it does up to the rounding of the product that checks it.
        sizes = self._norms + 0
        sizes[: self._features] += abs(design.means) * math.sqrt(self._weight)
        rounding = _ROUNDINGS * self._eps * sizes * self._length(point.balanced)
        y = self._projected(point, rounding / 4)
        pull = design.adjoint(y)
        beyond = self._stiff_violation(pull)
        if not (beyond <= rounding).all():
            return 0.0
        return max(self._shrunk(y, pull) - float((beyond * abs(point.x)).sum()), 0.0)

    def largest_useful_factor(self) -> float:
        """Return a factor of the penalty from which on w = 0 is optimal, as small as is known."""
        design, loss, penalty = self._model
        point = self.assess(0 * design.spreads, None)
        factor = float(quotient(abs(point.pull), penalty.l1)[: self._features].max())
        if isinstance(loss, KinkedLoss):
            factor /= max(design.largest(loss.excess(point.balanced)), 1.0)
        return factor

    def _projected(self, point: Assessment, tolerance: Any) -> Any:
        """Move y by leeway·Av, with v such that no stiff column is violated."""
        design, loss, penalty = self._model
        y, leeway = point.balanced, loss.leeway(point.balanced)
        residual = where(self._stiff, penalty.beyond(point.pull), 0.0)
        inverse = quotient(self._stiff + 0 * design.spreads, design.spreads)
        direction, previous = 0.0, math.inf
        for _ in range(min(10 * int(self._stiff.sum()) + 20, 2000)):
            if (abs(residual) <= tolerance).all():
                break
            size = float((residual * residual * inverse).sum())
            direction, previous = inverse * residual + size / previous * direction, size
            move = leeway * design.apply(direction)
            change = where(self._stiff, design.adjoint(move), 0.0)
            curvature = float((change * direction).sum())
            if not curvature > 0:
                break
            y, residual = y - size / curvature * move, residual - size / curvature * change
        return y

    def _shrunk(self, y: Any, pull: Any) -> float:
        """Return the dual objective of the shrunk y, leaving the stiff columns aside."""
        design, loss, penalty = self._model
        excess = float(where(self._shrinking, quotient(abs(pull), penalty.l1), 0.0).max())
        if isinstance(loss, KinkedLoss):
            excess = max(excess, design.largest(loss.excess(y)))
        share = 1 / max(excess, 1.0)
        value = -share * design.total(y * loss.target) - share**2 * self._curve(y)
        if self._curved.any():
            # With a small ℓ2 term, shrinking as if there were none may prove more.
            excess = float(where(self._curved, quotient(abs(pull), penalty.l1), 0.0).max())
            value -= self._conjugate(share * pull)
            if 1 / share < excess < math.inf:
                value = max(
                    value, -(design.total(y * loss.target) + self._curve(y) / excess) / excess
                )
        return max(value, 0.0)

    def _conjugate(self, pull: Any) -> float:
        penalty = self._model.penalty
        beyond = where(self._curved, penalty.beyond(pull), 0.0)
        return float(quotient(beyond * beyond, 2 * penalty.l2).sum())

    def _curve(self, y: Any) -> float:
        design, loss, _ = self._model
        return design.total(loss.conjugate_curve(y)) if isinstance(loss, SquaredLoss) else 0.0

    def _stiff_violation(self, pull: Any) -> Any:
        return where(self._stiff, abs(self._model.penalty.beyond(pull)), 0.0)

    def _length(self, y: Any) -> float:
        design = self._model.design
        return math.sqrt(design.total(quotient(y * y, design.weights)))
