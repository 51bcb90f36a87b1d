"""Fits a linear model by solving smaller ones, until the gap of the whole model is small enough."""

from typing import Any, NamedTuple

from torch import Tensor

from torchpdhg._regression.certificate import Assessment
from torchpdhg._regression.design import Design
from torchpdhg._regression.kinked import fit_kinked
from torchpdhg._regression.model import KinkedLoss, Model
from torchpdhg._regression.record import ROUNDING, Keep, Record, Report
from torchpdhg._regression.round import Round
from torchpdhg._regression.squared import fit_squared
from torchpdhg._regression.stopping import EstimatedGap, Mismatch
from torchpdhg._regression.tables import TableDesign
from torchpdhg._solver.options import Options
from torchpdhg._solver.result import Status
from torchpdhg._tensors import computable


class Fit(NamedTuple):
    x: Tensor
    y: Any
    objective: float
    gap: float
    iterations: int
    status: Status


def works_in_rounds(design: Design) -> bool:
    """Whether rows and columns can be left out, so that a fit is a series of short rounds."""
    return isinstance(design, TableDesign) and design.on_host


def fit_model(
    model: Model, options: Options, report: Report, x: Any, y: Any, keep: Keep | None = None
) -> Fit:
    """Fit from a primal point and a dual one, either of which may be None."""
    design, loss, _ = model
    x = 0 * design.spreads if x is None else computable(x) * (design.spreads > 0)
    if isinstance(loss, KinkedLoss):
        y = 0 * loss.target if y is None else y.clip(loss.left, loss.right)
    else:
        y = None  # The loss's slope at x is better than any earlier y.

    can_be_cut = works_in_rounds(design)
    kinked = can_be_cut and isinstance(loss, KinkedLoss)
    whole = Mismatch(model) if kinked else EstimatedGap(model)
    record = Record(whole.certificate, options, report, keep)
    start = record.measure(x, y)
    rounds = fit_kinked if kinked else fit_squared if can_be_cut else _fit_whole
    record.tighten(rounds(whole, start, record))

    short = Status.STALLED if record.stalled else Status.MAX_ITER
    status, best = Status.CONVERGED if record.converged else short, record.best
    return Fit(design.tensor(best.x), best.y, best.objective, record.gap, record.iterations, status)


def _fit_whole(whole: EstimatedGap, point: Assessment, record: Record) -> Assessment:
    """Solve the model as it is, and go on only if the proof falls short of its estimate."""
    goal = 0.7 * record.tol
    while record.running:
        options = Options(tol=goal, max_iter=record.iterations_left)
        point = Round(whole, point, record).run(options, None).point
        goal /= 2
        record.stalled |= 0 < goal < ROUNDING
    return point
