"""Fits a linear model by solving smaller ones, until the gap of the whole model is small enough.

Each round picks a working set, runs `solve` on it from the current point, measures the whole model
and, if that is cheap beside the work done so far, tries to finish by polishing.
"""

import copy
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchpdhg._tensors import computable
from torchpdhg.linear_model._polish import Polish
from torchpdhg.linear_model._selection import choose_features, choose_rows, worth_copying
from torchpdhg.linear_model._whitened import Whitened
from torchpdhg.linear_model._working_set import WorkingSet
from torchpdhg.problems._regression._certificate import Assessment
from torchpdhg.problems._regression._design import Design
from torchpdhg.problems._regression._losses import KinkedLoss
from torchpdhg.problems._regression._problem import Regression
from torchpdhg.problems._regression._structure import RegressionStructure
from torchpdhg.problems._regression._tables import TableDesign
from torchpdhg.solver import Result, Status, solve

Report = Callable[[int, float], None]

# As shares of the objective of the model that predicts a constant: the least that a gap is
# relative to, which matters when the fit is exact, and what counts as zero.
_LEAST_OBJECTIVE, _ROUNDING = 1e-8, 1e-13
_REDUCTION = 0.1  # of the gap, that a round aims for
_FIRST_ROUND, _ROUND = 40, 30  # in iterations on the whole model
_BRIEF = 100  # iterations
_RATIO_CHANGE = 4
# Work is counted in entries of a sparse product.
_ROW_WORK, _LEAST_WORK, _CHECK_WORK, _FREE_POLISH = 6, 2e4, 2e6, 2e6
# Whitening waits for this many iterations, divided by the set's density, and has this size at most.
_WHITEN_AFTER, _WHITEN_COLUMNS, _WHITEN_ENTRIES = 600, 1000, 2**18


class Fit(NamedTuple):
    x: Tensor
    y: Any
    objective: float
    gap: float
    iterations: int
    status: Status


class _Round(NamedTuple):
    """A problem to solve, and the restatements that lead to it from the whole model."""

    structure: RegressionStructure
    stages: list[WorkingSet | Whitened]
    spreads: np.ndarray  # what its steps take the whole model's columns to have; zero if left out
    complete: bool = True  # No column that wants to enter was left out.
    has_all_rows: bool = True


class Fitter:
    def __init__(
        self, problem: Regression, tol: float, max_iter: int, report: Report | None
    ) -> None:
        self._whole = _structure(problem)
        self._model, self._certificate = self._whole.model, self._whole.certificate
        self._tol, self._max_iter, self._report = tol, max_iter, report
        design = self._model.design
        self._kinked = isinstance(self._model.loss, KinkedLoss)
        self._cuttable = isinstance(design, TableDesign) and design.on_host
        self._iterations = self._rounds = 0
        self._bound, self._goal, self._caution = 0.0, math.inf, 1.0
        self._unpolished_work, self._balanced = 0.0, True
        self._last_ratio: tuple[float, np.ndarray] | None = None

    def run(self, x: Any = None, y: Any = None) -> Fit:
        """Fit from zero, or from a primal point and perhaps a dual one."""
        design, loss, _ = self._model
        x = 0 * design.spreads if x is None else computable(x) * (design.spreads > 0)
        if isinstance(loss, KinkedLoss):
            y = 0 * loss.target if y is None else y.clip(loss.left, loss.right)
        else:
            y = None
        point = before = self._best = self._certificate.assess(x, y)
        gap, status = self._record(point), Status.MAX_ITER
        while not self._is_done() and self._iterations < self._max_iter:
            plan = self._plan(point, before)
            ratio = self._last_ratio
            result, reached = self._solve(plan, point, gap)
            gap_reached = self._record(reached)
            if not plan.has_all_rows and _misled(point, gap, reached, result):
                self._caution *= 2
            elif not self._kinked and self._balanced and reached.objective > point.objective:
                # Drift along collinear columns drew ω so low that nothing damps the iterates.
                self._balanced, self._last_ratio = False, ratio
            else:
                before, point, gap, self._balanced = point, reached, gap_reached, True
            polished = self._polish(point)
            if polished is not None and not self._kinked and polished.objective < point.objective:
                point, gap = polished, self._relative(polished.objective, polished.estimate)
            if self._report:
                self._report(self._iterations, self._gap())
            stalled = result.status == Status.STALLED and not plan.stages
            if stalled or self._goal < _ROUNDING or result.status == Status.DIVERGED:
                status = Status.STALLED
                break
        if not self._is_done():
            self._bound = max(self._bound, self._certificate.tighten(point))
        status = Status.CONVERGED if self._is_done() else status
        best = self._best
        return Fit(
            design.tensor(best.x), best.y, best.objective, self._gap(), self._iterations, status
        )

    def _record(self, point: Assessment) -> float:
        """Keep the best objective and the best bound so far, and return the point's own gap."""
        if point.objective <= self._best.objective:
            self._best = point
        self._bound = max(self._bound, point.bound)
        promising = self._relative(self._best.objective, point.estimate) <= self._tol
        if promising and not self._is_done():
            self._bound = max(self._bound, self._certificate.tighten(point))
        return self._relative(point.objective, point.estimate)

    def _relative(self, objective: float, bound: float) -> float:
        size = max(objective, _LEAST_OBJECTIVE * self._certificate.null_objective)
        return max(objective - bound, 0.0) / size if size else 0.0

    def _gap(self) -> float:
        return self._relative(self._best.objective, self._bound)

    def _is_done(self) -> bool:
        rounding = _ROUNDING * self._certificate.null_objective
        return self._gap() <= self._tol or self._best.objective <= rounding

    def _plan(self, point: Assessment, before: Assessment) -> _Round:
        design = self._model.design
        plan = _Round(self._whole, [], design.spreads)
        if not self._cuttable or (self._kinked and not self._rounds):
            return plan
        assert isinstance(design, TableDesign)
        features, complete = choose_features(self._whole, point)
        rows = choose_rows(self._whole, point, before, self._caution) if self._kinked else None
        rows, features = worth_copying(design, rows, features)
        if rows is not None or len(features) < len(design.means):
            subset = WorkingSet(self._model, rows, features, point)
            structure = _structure(subset.problem, subset.column_steps)
            plan = _Round(structure, [subset], subset.spreads, complete, rows is None)
        if self._kinked and self._should_whiten(plan.structure.model.design):
            white = Whitened(plan.structure.model, plan.structure.column_steps, point.y)
            structure = _structure(white.problem, white.column_steps)
            plan = plan._replace(structure=structure, stages=[*plan.stages, white])
        return plan

    def _should_whiten(self, design: Design) -> bool:
        size, entries = len(design.weights) * len(design.spreads), _entries(design)
        return (
            self._iterations * entries >= _WHITEN_AFTER * size
            and len(design.spreads) <= _WHITEN_COLUMNS
            and size <= max(2 * _entries(self._model.design), _WHITEN_ENTRIES)
        )

    def _solve(self, plan: _Round, point: Assessment, gap: float) -> tuple[Result, Assessment]:
        x, y, design = point.x, point.y, plan.structure.model.design
        for stage in plan.stages:
            x, y = stage.restrict(x, y)
        # Least squares converges fast, so it goes all the way once it has the right columns.
        straight = not self._cuttable or (plan.complete and not self._kinked)
        goal = min(max(0 if straight else _REDUCTION * gap, 0.7 * self._tol), self._goal / 2)
        length, check_every = self._schedule(design)
        plan.structure.ratio = ratio = self._carried_ratio(plan.spreads)
        problem = copy.copy(plan.structure.problem)
        problem._structure = lambda _: plan.structure
        result = solve(
            problem,
            tol=goal,
            max_iter=min(length, self._max_iter - self._iterations),
            x0=design.tensor(x),
            y0=design.tensor(y),
            check_every=check_every,
            balance=self._balanced,
            callback=self._show if self._report and not plan.stages else None,
        )
        self._rounds += 1
        self._iterations += int(result.iterations)
        if result.converged or result.status == Status.STALLED:
            self._goal = goal
        if self._cuttable:
            self._unpolished_work += 2 * int(result.iterations) * _work(design)
            found = math.sqrt(float(result.sigma) / float(result.tau))
            if ratio:  # One round is too short to trust a large change.
                found = min(max(found, ratio / _RATIO_CHANGE), ratio * _RATIO_CHANGE)
            self._last_ratio = found, plan.spreads
        x, y = computable(result.x), computable(result.y)
        for stage in reversed(plan.stages):
            x, y = stage.extend(x, y)
        return result, self._certificate.assess(x, y)

    def _schedule(self, design: Design) -> tuple[int, int | None]:
        """Return how long a round may be, so that it repays its set-up, and how often it checks."""
        if not self._cuttable:
            return self._max_iter, None
        work = _work(design)
        cheapness = max(_work(self._model.design), 5 * _LEAST_WORK) / work
        length = max(int(_ROUND * cheapness * (1 + self._rounds / 4)), self._iterations // 3)
        if not self._kinked:
            # Large, well-conditioned problems end within a few iterations.
            brief = self._iterations < _BRIEF and work > _CHECK_WORK / 10
            return (_BRIEF, 5) if brief else (max(2 * length, _BRIEF), None)
        length = length if self._rounds else _FIRST_ROUND
        return length, max(10, min(int(_CHECK_WORK / work), length // 4))

    def _carried_ratio(self, spreads: np.ndarray) -> float | None:
        """Convert the last round's ω, which is per unit of x as that round scaled it."""
        if self._last_ratio is None:
            return None
        ratio, before = self._last_ratio
        shared = (before > 0) & (spreads > 0)
        return ratio * math.sqrt(np.median(before[shared] / spreads[shared]) if shared.any() else 1)

    def _polish(self, point: Assessment) -> Assessment | None:
        if not self._cuttable:
            return None
        polish = Polish(self._model, point)
        if polish.work() > _FREE_POLISH + (0 if self._is_done() else self._unpolished_work / 2):
            return None
        self._unpolished_work = 0.0
        polished = self._certificate.assess(*polish.guess())
        self._record(polished)
        return polished

    def _show(self, result: Result) -> None:
        assert self._report is not None
        self._report(self._iterations + int(result.iterations), float(result.gap))


def _structure(problem: Regression, column_steps: np.ndarray | None = None) -> RegressionStructure:
    """Make a structure whose solves stop on the estimated gap; the proof is left to the end."""
    structure = RegressionStructure(problem, problem._model)
    structure.proves = False
    if column_steps is not None:
        structure.column_steps = column_steps
    return structure


def _misled(start: Assessment, gap: float, reached: Assessment, result: Result) -> bool:
    """Say whether the objective rose a lot, and because rows outside the set crossed their kink."""
    rise, unseen = reached.objective - start.objective, reached.objective - float(result.objective)
    return rise > gap * start.objective / 2 and unseen > rise / 2


def _entries(design: Design) -> int:
    assert isinstance(design, TableDesign)
    return int(design.entries.sum())


def _work(design: Design) -> float:
    return max(_entries(design) + _ROW_WORK * len(design.weights), _LEAST_WORK)
