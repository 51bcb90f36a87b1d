"""The rounds of a fit with a smooth loss, each on the columns in or near the support.

A round minimises the penalty plus a quadratic model of the loss: for least squares that is the loss
itself, and otherwise the rounds are the steps of a proximal Newton method. It does so by the
solver's loop, or exactly where that is cheaper.
"""

import math
from typing import NamedTuple

import numpy as np

from torchpdhg._core.scaling import Scaling
from torchpdhg._regression.active_set import ActiveSet
from torchpdhg._regression.certificate import Assessment, Certificate
from torchpdhg._regression.design import Design
from torchpdhg._regression.losses import Loss
from torchpdhg._regression.record import ROUNDING, Record
from torchpdhg._regression.round import RoundStructure, product_work
from torchpdhg._regression.task import RegressionTask
from torchpdhg._regression.working_set import (
    choose_features,
    columns_of,
    narrowed,
    saves_enough,
    widened,
)
from torchpdhg._solver.options import Options
from torchpdhg._solver.result import Status

# From zero, far more columns violate optimality than end in the support. So a set has at most so
# many, or so many times the support, and while others wait a round only reduces the gap so far.
_FIRST_COLUMNS, _COLUMN_GROWTH, _REDUCTION = 1000, 4, 0.1
_ROUND = 60  # iterations, at the cost of those on the whole task
# Large, well-conditioned tasks end within so many iterations, which they check at short intervals.
_BRIEF, _BRIEF_BLOCK, _LARGE_WORK = 100, 5, 2e5
# What a run of the loop is expected to cost before there has been one: so many iterations with its
# set-up, and this much Python, in entries of a sparse product.
_EXPECTED_ITERATIONS, _SETUP_ITERATIONS, _LOOP_WORK = 15, 15, 5e6
_SUFFICIENT_DESCENT, _MOST_HALVINGS = 0.01, 50  # of the line search


class _Set(NamedTuple):
    """A working set for the loop, which later rounds use for as long as it has what they need."""

    features: np.ndarray
    design: Design
    is_held: np.ndarray  # for each column of the whole
    scaling: Scaling | None = None


class SmoothRounds:
    """Keeps what least squares can use again under the next penalty of a path."""

    def __init__(self, certificate: Certificate) -> None:
        norms = certificate.task.design.squared_norms
        self._column_steps = 1 / np.where(norms > 0, norms, 1.0)
        self._exact: ActiveSet | None = None
        self._set: _Set | None = None
        self._primal_weight: float | None = None
        self._iterations = _EXPECTED_ITERATIONS  # of the last fit that took the loop

    def fit(self, task: RegressionTask, point: Assessment, record: Record) -> Assessment:
        """Run rounds from `point` until the record stops them, and return where they ended."""
        self._task, self._record = task, record
        self._spent, self._met, self._loops, trusted = 0.0, math.inf, 0, True
        while record.running:
            if (model := task.loss.quadratic_model(point.Ax)) is not None:
                self._exact = self._set = None
            start, gap = point, record.gap
            x, y = self._solve_exactly(model or task.loss, point) if trusted else None, None
            is_exact = x is not None
            if x is None:
                x, y = self._iterate(model, point)
            point = record.measure(x, y if model is None else None)
            if model is not None:
                point = self._search_line(start, point)
            # A Gram matrix has half the digits of X. Where those run out, the loop goes on.
            gain = record.relative(start.objective - point.objective, point.objective)
            trusted &= not is_exact or gain > ROUNDING or record.gap < gap / 2
            record.stalled |= record.gap < ROUNDING
        self._iterations = self._loops or self._iterations
        return point

    def _needed(self, point: Assessment) -> tuple[np.ndarray, int]:
        """Return the columns that a set must have to be used again, and how many may enter.

        The slopes of the others are expected to move no further than those of the support must.
        """
        penalty, support = self._task.penalty, point.x != 0
        margin = penalty.margin(-point.dual.ATy)
        excess = -margin[support] - (penalty.curvature * abs(point.x))[support]
        threshold = penalty.threshold[support]
        share = max(excess.sum(), 0) / threshold.sum() if threshold.any() else 0.0
        needed = support | penalty.is_free | (margin < share * penalty.threshold)
        needed &= self._task.design.squared_norms > 0
        return np.flatnonzero(needed), np.count_nonzero(needed & (margin < 0) & ~support)

    def _features(self, point: Assessment) -> tuple[np.ndarray, bool]:
        """Choose a new set, and say whether features that violate optimality have to wait."""
        design, _, penalty = self._task
        support = ((point.x != 0) | penalty.is_free).reshape(design.outputs, -1).any(0)
        most = max(_FIRST_COLUMNS // design.outputs, _COLUMN_GROWTH * np.count_nonzero(support))
        features = choose_features(self._task, point, penalty.pooled(self._column_steps), most)
        return features, len(features) == most

    def _solve_exactly(self, model: Loss, point: Assessment) -> np.ndarray | None:
        """Return the minimum of the model on a set, unless the loop is expected to cost less."""
        (design, loss, penalty), record = self._task, self._record
        if not (model.quadratic and penalty.piecewise_quadratic):
            return None
        exact = self._exact = self._exact or ActiveSet(design, model.curvature)
        columns, entering = self._needed(point)
        if not exact.holds(columns):
            columns = columns_of(design, self._features(point)[0])
        features = np.unique(columns % (design.width + design.intercept))
        products = 2 * (self._iterations + _SETUP_ITERATIONS)
        loop = _LOOP_WORK + products * product_work(design, features[features < design.width])
        entering = min(entering, len(columns) - np.count_nonzero(point.x))
        if exact.work(columns, point.x, entering, penalty) > loop + self._spent:
            return None
        exact.extend(columns)
        gradient = point.gradient
        if gradient is None:
            gradient = design.adjoint(loss.derivative(point.Ax))
        x, steps = exact.solve(point.x, gradient, penalty, record.iterations_left)
        record.iterations += max(steps, 1)
        return x

    def _iterate(self, model: Loss | None, point: Assessment) -> list[np.ndarray]:
        """Run the loop on a set, with the model or else with the loss itself."""
        (whole, loss, penalty), record, is_partial = self._task, self._record, False
        if self._set is None or not self._set.is_held[self._needed(point)[0]].all():
            features, is_partial = self._features(point)
            self._set = self._cut(features, model)
        features, design, _, scaling = self._set
        own = penalty if design is whole else penalty.restricted(columns_of(whole, features))
        structure = RoundStructure(RegressionTask(design, model or loss, own or penalty))
        structure.primal_weight = self._primal_weight
        if scaling is not None:
            structure.scaling = scaling

        gap = record.relative(point.objective - point.estimate, point.objective)
        reduction = _REDUCTION if is_partial else min(_REDUCTION, gap**0.5) if model else 0
        goal = min(max(reduction * gap, 0.7 * record.tol), self._met / 2)
        x, scale = narrowed(whole, design, features, point.x), 1.0
        if model is not None:  # Its values differ from those of the loss by a constant.
            value = point.objective - point.loss + whole.total(model.terms(point.Ax))
            scale = point.objective / value
        work = product_work(design)
        brief = self._loops < _BRIEF and work > _LARGE_WORK
        length = max(int(_ROUND * product_work(whole) / work), 2 * record.iterations // 3, _BRIEF)
        options = Options(
            tol=scale * goal,
            max_iter=min(_BRIEF if brief else length, record.iterations_left),
            check_every=_BRIEF_BLOCK if brief else None,
        )
        is_whole = design is whole and model is None
        result, (x, y) = structure.solve(x, point.y, options, record, is_whole)
        if result.status in (Status.CONVERGED, Status.STALLED):
            self._met = goal
            record.stalled |= goal < ROUNDING
        self._loops += int(result.iterations)
        self._spent += _LOOP_WORK + 2 * (int(result.iterations) + _SETUP_ITERATIONS) * work
        self._primal_weight = structure.primal_weight
        self._set = self._set._replace(scaling=structure.scaling)
        return [widened(whole, design, features, x), y]

    def _cut(self, features: np.ndarray, model: Loss | None) -> _Set:
        whole, _, penalty = self._task
        if not saves_enough(whole, features) or penalty.restricted(features) is None:
            features = np.arange(whole.width)
        is_held = np.zeros(len(whole.squared_norms), bool)
        is_held[columns_of(whole, features)] = True
        if model is None and len(features) == whole.width:
            return _Set(features, whole, is_held)
        # With the Hessian as the weights, the steps follow the curvature of each row.
        weights = whole.weights if model is None else model.curvature
        return _Set(features, whole.restricted(features, weights), is_held)

    def _search_line(self, start: Assessment, end: Assessment) -> Assessment:
        """Shorten a Newton step until the objective falls about as the model says."""
        (design, loss, penalty), share = self._task, 1.0
        move, change, objective = end.x - start.x, end.Ax - start.Ax, end.objective
        of_penalty = (end.objective - end.loss) - (start.objective - start.loss)
        slope = min(design.total(start.y * change) + of_penalty, 0)
        for _ in range(_MOST_HALVINGS):
            if objective <= (1 + ROUNDING) * start.objective + _SUFFICIENT_DESCENT * share * slope:
                break
            share /= 2
            objective = design.total(loss.terms(start.Ax + share * change))
            objective += penalty.terms(start.x + share * move).sum()
        return end if share == 1 else self._record.measure(start.x + share * move, None)
