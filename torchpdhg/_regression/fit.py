"""Fits a task in rounds that suit its loss and penalty, until its gap is small enough."""

from typing import Any, NamedTuple

from torch import Tensor

from torchpdhg._precision import full_precision
from torchpdhg._regression.arrays import host_vector
from torchpdhg._regression.certificate import Assessment
from torchpdhg._regression.piecewise_rounds import Complementarity, fit_piecewise
from torchpdhg._regression.record import ROUNDING, Keep, Record, Report
from torchpdhg._regression.round import Round, RoundStructure
from torchpdhg._regression.smooth_rounds import fit_smooth
from torchpdhg._regression.task import RegressionTask
from torchpdhg._solver.options import Options
from torchpdhg._solver.result import Status


class Fit(NamedTuple):
    x: Tensor
    y: Any
    objective: float
    gap: float
    iterations: int
    status: Status


def fit_task(
    task: RegressionTask, options: Options, report: Report, x: Any, y: Any, keep: Keep | None = None
) -> Fit:
    """Fit from a primal point and a dual one, either of which may be None."""
    design, loss, penalty = task
    x = 0 * design.squared_norms if x is None else host_vector(x) * (design.squared_norms > 0)
    if loss.curvature is not None:
        y = None  # The loss's derivative at x is better than any earlier y.
    elif y is None:
        y = 0 * design.weights
    elif loss.slopes is not None:
        y = y.clip(*loss.slopes)

    kind, rounds = RoundStructure, _fit_whole
    if design.entries is not None and loss.curvature is not None:
        rounds = fit_smooth
    elif design.entries is not None and loss.kink is not None and penalty.is_l1:
        kind, rounds = Complementarity, fit_piecewise
    with full_precision(design.device):
        whole = kind(task)
        record = Record(whole.certificate, options, report, keep)
        record.tighten(rounds(whole, record.measure(x, y), record))

    short = Status.STALLED if record.stalled else Status.MAX_ITER
    status, best = Status.CONVERGED if record.converged else short, record.best
    return Fit(design.tensor(best.x), best.y, best.objective, record.gap, record.iterations, status)


def _fit_whole(whole: RoundStructure, point: Assessment, record: Record) -> Assessment:
    """Solve any task as it is, and go on only if the proof falls short of its estimate."""
    goal = 0.7 * record.tol
    while record.running:
        options = Options(tol=goal, max_iter=record.iterations_left)
        point = Round(whole, point, record).run(options, None).point
        goal /= 2
        record.stalled |= 0 < goal < ROUNDING
    return point
