"""Fits a task in rounds that suit its loss and penalty, until its gap is small enough."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from torchpdhg._fork import fork_safe
from torchpdhg._precision import full_precision
from torchpdhg._regression.blas import one_blas_thread
from torchpdhg._regression.certificate import Assessment, Certificate
from torchpdhg._regression.piecewise_rounds import Complementarity, fit_piecewise
from torchpdhg._regression.record import ROUNDING, Keep, Record, Report
from torchpdhg._regression.round import Round, RoundStructure
from torchpdhg._regression.smooth_rounds import SmoothRounds
from torchpdhg._regression.task import RegressionTask
from torchpdhg._solver.memory import Need
from torchpdhg._solver.options import Options
from torchpdhg._solver.result import Status

# A model of the unpenalised columns alone is fitted with so many times the penalty that would zero
# the others without them, and to this gap.
_OVERWHELMING, _NULL_TOL = 1e4, 1e-9


class Fit(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    objective: float
    gap: float
    iterations: int
    status: Status


class Fitter:
    """Fits a task with one multiple of its penalty after another, each from the last solution."""

    def __init__(self, task: RegressionTask) -> None:
        self.task, self._certificate = task, Certificate(task)
        self._smooth = SmoothRounds()
        self._last: Assessment | None = None
        self._solutions: list[tuple[float, np.ndarray]] = []  # the last two, each with its factor
        design = task.design
        entries = design.height if design.entries is None else int(design.entries.sum())
        self._need = Need(design.device, entries * design.dtype.itemsize // design.ranks.count)

    def start_from(self, x: np.ndarray, y: np.ndarray | None = None) -> None:
        design, loss, penalty = self.task
        x = np.where(penalty.constrained, x.clip(0, None), x) * (design.squared_norms > 0)
        if loss.curvature is not None:
            y = None  # The loss's derivative at x is better than any earlier y.
        elif y is None:
            y = 0 * design.weights
        elif loss.slopes is not None:
            y = y.clip(*loss.slopes)
        with self._context():
            self._last = self._certificate.assess(x, y)
            # Where most rows are far on the wrong side, Newton's method has no curvature to go by.
            is_newton = loss.curvature is not None and not loss.quadratic
            if is_newton and not self._last.loss <= self._certificate.null_objective:
                self._last = self._certificate.assess(0 * x, None)

    def fit(
        self,
        factor: float,
        options: Options,
        report: Report | None = None,
        keep: Keep | None = None,
    ) -> Fit:
        if self._last is None:
            self.start_from(0 * self.task.design.squared_norms)
        assert self._last is not None
        certificate = self._certificate.with_penalty(self.task.penalty.scaled(factor))
        design, loss, penalty = task = certificate.task
        record = Record(certificate, options, report or (lambda *_: None), keep)
        with self._context():
            point = record.note(certificate.reassess(self._last))
            if design.entries is not None and loss.curvature is not None:
                point = self._smooth.fit(task, self._predicted(factor, point, record), record)
            elif design.entries is not None and loss.kink is not None and penalty.is_l1:
                point = fit_piecewise(Complementarity(task), point, record)
            else:
                point = _fit_whole(RoundStructure(task), point, record)
            record.tighten(point)

        short = Status.STALLED if record.stalled else Status.MAX_ITER
        status = Status.CONVERGED if record.converged else short
        self._last = best = record.best
        self._solutions = [*self._solutions[-1:], (factor, best.x)]
        return Fit(best.x, best.y, best.objective, record.gap, record.iterations, status)

    def zeroing_factor(self) -> float:
        """Return a factor of the penalty from which on the penalised coefficients are all zero."""
        design, _, penalty = self.task
        factor = self._certificate.zeroing_factor()
        unpenalised = design.by_column(True) & (penalty.threshold + penalty.curvature == 0)
        if factor == np.inf or not (unpenalised & (design.squared_norms > 0)).any():
            return factor
        null = self.fit(_OVERWHELMING * (factor or 1.0), Options(tol=_NULL_TOL))
        return self._certificate.zeroing_factor(null.y)

    def _predicted(self, factor: float, point: Assessment, record: Record) -> Assessment:
        """Continue the line through the last two solutions, if that is a better start."""
        if len(self._solutions) < 2 or not (self._smooth.gains_from_start and record.running):
            return point
        (first, older), (second, newer) = self._solutions
        if first == second:
            return point
        x = newer + (factor - second) / (second - first) * (newer - older)
        record.measure(np.where((x * newer > 0) | self.task.penalty.is_free, x, 0.0), None)
        return record.best

    @contextmanager
    def _context(self) -> Iterator[None]:
        device = self.task.design.device
        with fork_safe(), one_blas_thread(), full_precision(device), self._need:
            yield


def _fit_whole(whole: RoundStructure, point: Assessment, record: Record) -> Assessment:
    """Solve any task as it is, and go on only if the proof falls short of its estimate."""
    goal = 0.7 * record.tol
    while record.running:
        options = Options(tol=goal, max_iter=record.iterations_left)
        point = Round(whole, point.x, point.y, record).run(options, None).point
        goal /= 2
        record.stalled |= 0 < goal < ROUNDING
    return point
