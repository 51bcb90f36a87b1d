"""Runs the solver's loop on a working set of a task with a smooth loss."""

import math
from typing import NamedTuple

import numpy as np

from torchpdhg._core.scaling import Scaling
from torchpdhg._regression.certificate import Assessment
from torchpdhg._regression.design import Design
from torchpdhg._regression.losses import Loss
from torchpdhg._regression.record import ROUNDING, Record
from torchpdhg._regression.round import RoundStructure, product_work
from torchpdhg._regression.task import RegressionTask
from torchpdhg._regression.working_set import (
    columns_of,
    grown_features,
    narrowed,
    needed_columns,
    saves_enough,
    widened,
)
from torchpdhg._solver.options import Options
from torchpdhg._solver.result import Status

_GROWTH = 1000, 4  # the first columns of a set, and then at most so many times the support
_REDUCTION = 0.1  # of the gap, that a round aims for while columns wait or its model is rough
_ROUND = 60  # iterations, at the cost of those on the whole task
# Large, well-conditioned tasks end within so many iterations, which they check at short intervals.
_BRIEF, _BRIEF_BLOCK, _LARGE_WORK = 100, 5, 2e5


class _Set(NamedTuple):
    """Later rounds and penalties use it again, for as long as it holds what they need."""

    features: np.ndarray
    design: Design
    holds: np.ndarray  # for each column of the whole
    scaling: Scaling | None = None


class Run(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    iterations: int
    work: float  # in entries of a product


def newton_reduction(gap: float) -> float:
    """Say how far to solve a model: roughly at first, and more finely as it becomes exact."""
    return min(_REDUCTION, gap**0.5)


class SmoothLoop:
    def __init__(self) -> None:
        self._set: _Set | None = None

    def begin(self, task: RegressionTask, record: Record) -> None:
        self._task, self._record, self._met, self._iterations = task, record, math.inf, 0
        # From a warm start the balance lowers ω each time, so a new penalty or model starts afresh.
        self.primal_weight: float | None = None

    def run(self, model: Loss, point: Assessment) -> Run:
        """Descend from a point on the loss itself, or on a model of it."""
        (whole, loss, penalty), record, reduction = self._task, self._record, 0.0
        gap = record.relative(point.objective - point.estimate, point.objective)
        if model is not loss:
            self._set, self.primal_weight, reduction = None, None, newton_reduction(gap)
        if self._set is None or not self._set.holds[needed_columns(self._task, point)[0]].all():
            features, others_wait = grown_features(self._task, point, *_GROWTH)
            self._set, reduction = (
                self._cut(features, model),
                max(reduction, _REDUCTION * others_wait),
            )
        features, design, _, scaling = self._set
        own = penalty.restricted(columns_of(whole, features)) or penalty
        structure = RoundStructure(RegressionTask(design, model, own))
        structure.primal_weight = self.primal_weight
        if scaling is not None:
            structure.scaling = scaling

        goal = min(max(reduction * gap, 0.7 * record.tol), self._met / 2)
        # A model's values differ from those of the loss by a constant.
        value = point.objective - point.loss + whole.total(model.terms(point.Ax))
        options = self._options(goal * point.objective / (value or 1.0), product_work(design))
        x, is_whole = narrowed(whole, design, features, point.x), design is whole
        result, (x, y) = structure.solve(x, point.y, options, record, is_whole)
        if result.status in (Status.CONVERGED, Status.STALLED):
            self._met = goal
            record.stalled |= goal < ROUNDING
        self._iterations += (iterations := int(result.iterations))
        self.primal_weight = structure.primal_weight
        self._set = self._set._replace(scaling=structure.scaling)
        work = 2 * iterations * product_work(design)
        return Run(widened(whole, design, features, x), y, iterations, work)

    def _options(self, tol: float, work: float) -> Options:
        record, saving = self._record, product_work(self._task.design) / work
        if self._iterations < _BRIEF and work > _LARGE_WORK:
            most = min(_BRIEF, record.iterations_left)
            return Options(tol=tol, max_iter=most, check_every=_BRIEF_BLOCK)
        length = max(int(_ROUND * saving), 2 * record.iterations // 3, _BRIEF)
        return Options(tol=tol, max_iter=min(length, record.iterations_left))

    def _cut(self, features: np.ndarray, model: Loss) -> _Set:
        whole, loss, penalty = self._task
        if not saves_enough(whole, features) or penalty.restricted(features) is None:
            features = np.arange(whole.width)
        holds = np.zeros(len(whole.squared_norms), bool)
        holds[columns_of(whole, features)] = True
        if model is loss and len(features) == whole.width:
            return _Set(features, whole, holds)
        # With the Hessian as the weights, the steps follow the curvature of each row.
        weights = whole.weights if model is loss else model.curvature
        return _Set(features, whole.restricted(features, weights), holds)
