"""The rounds of a fit with a piecewise linear loss and an ℓ1 penalty, which is a linear program.

A first short round on the whole task shows which rows lie near their kink and which columns near
the support. Later rounds solve on those alone, until x and y are nearly complementary. Then one
run makes y feasible, which turns that into a proof.
"""

import math
from typing import Any

import numpy as np
from torch import Tensor

from torchpdhg._core.measures import Measures, relative_gap
from torchpdhg._core.state import Point, Steps
from torchpdhg._regression.certificate import Assessment
from torchpdhg._regression.conditioning import centred, whitened
from torchpdhg._regression.polish import AT_SLOPE, Polisher
from torchpdhg._regression.record import ROUNDING, Record
from torchpdhg._regression.round import Round, RoundStructure
from torchpdhg._regression.working_set import MOST_SHARE, choose_features, working_set
from torchpdhg._solver.options import Options
from torchpdhg._tensors import computable, from_numpy

# Longer rounds spend less on set-up, and shorter ones shrink the working set sooner.
_FIRST_ROUND, _ROUND = 20, 15  # iterations, at the cost of those on the whole task
_REDUCTION = 0.1  # of the complementarity error, that a round aims for
_CHECKS, _LEAST_BLOCK = 3, 20  # of a round, and the iterations between two
_GAIN = 0.7  # how far ω follows the distances travelled, in log scale; wide sets need it most
_ROW_MARGIN, _SPARE_ROWS = 2, 50  # as for the columns, of the rows whose y is not their slope
# A set has at least _BAND·√error of the rows with a loss; fewer let too many cross their kink. An
# error above the second number is mostly y's infeasibility, which says little about x.
_BAND, _EARLY_ERROR = 3.5, 0.04
_REPAIR_WEIGHT, _LEAST_REPAIR = 1e-4, 50  # a share of ω, and iterations


class Complementarity(RoundStructure):
    """Stops on how far x and y are from complementary.

    The duality gap is ruled by the one column in which y is most infeasible. This error adds up
    what each row and column is off by, which is about the gap once y has been made feasible.
    """

    def measure(self, x: Any, y: Any) -> tuple[Any, Any]:
        """Return the objective and the error, which has the same unit, where x and y are."""
        (design, loss, penalty), steps = self.task, self.column_steps
        if isinstance(x, Tensor):
            (design, loss, penalty), steps = self.checker.task, self.scaling.primal
        Ax, ATy = design.apply(x), design.adjoint(y)
        value, penalties = design.total(loss.terms(Ax)), penalty.threshold * abs(x)
        of_rows = value - design.total(y * (Ax - loss.kink))
        of_columns = design.number(abs(penalties + ATy * x).sum())
        # A column that is about to enter counts with what its first step would gain.
        entering = design.number((penalty.violation(-ATy) ** 2 * steps).sum())
        objective = value + design.number(penalties.sum())
        return objective, of_rows + of_columns + entering / self.default_primal_weight

    def sums(self, point: Point, steps: Steps) -> Tensor:
        return self.table(*self.measure(*map(computable, point)))

    def conclude(self, table: np.ndarray, point: Point, steps: Steps) -> Measures:
        objective, error = table.T
        bound = objective - error
        return Measures(objective, bound, relative_gap(objective, bound), error)

    def next_primal_weight(self, start: Point, end: Point, last: float) -> float:
        # ω is balanced only between rounds: inside one, a poor working set makes it run away.
        x, y = end.minus(start)
        x_move = float(self.batch.dot(x, x, from_numpy(self.column_steps)))
        y_move = self.task.design.summed(float(self.batch.dot(y, y, from_numpy(self.row_steps))))
        if not (x_move > 0 and y_move > 0):
            return last
        return last * (math.sqrt(y_move / x_move) / last) ** _GAIN


def fit_piecewise(whole: Complementarity, point: Assessment, record: Record) -> Assessment:
    """Run rounds from `point` until the record stops them, and return where they ended."""
    polisher, entries = Polisher(whole.task, record), whole.task.design.entries.sum()
    primal_weight, error, growth, rounds = whole.default_primal_weight, 1.0, 1, 0
    while record.running:
        this, rows, length = Round(whole, point.x, point.y, record), None, _FIRST_ROUND
        if rounds:
            rows, done = _choose_rows(whole, point, error, growth), record.iterations
            features = choose_features(whole.task, point, whole.column_steps)
            this.restate(working_set(whole.task, rows, features, point))
            this.restate(whitened(this, entries, done) or centred(this, entries, done))
            length = max(int(_ROUND * this.saving * (1 + rounds / 4)), done // 2)
        assert isinstance(this.structure, Complementarity)
        objective, absolute_error = this.structure.measure(this.x, this.y)
        error = record.relative(absolute_error, objective)
        if rounds and error <= max(record.tol, ROUNDING):
            repair = min(max(length // 3, _LEAST_REPAIR), record.iterations_left)
            _repair_dual(this, primal_weight, repair)
            record.stalled |= error <= ROUNDING
            if not record.running:
                break

        options = Options(
            tol=max(_REDUCTION * error, min(record.tol, error) / 2),
            max_iter=min(length, record.iterations_left),
            check_every=max(length // _CHECKS, _LEAST_BLOCK),
            balance=False,
        )
        outcome = this.run(options, primal_weight)
        rounds += 1
        rise = outcome.point.objective - point.objective
        if rows is not None and rise > absolute_error / 2 and outcome.left_out > rise / 2:
            growth *= 2  # Too many rows outside the set crossed their kink, so try a larger one.
        else:
            point, primal_weight = outcome.point, outcome.primal_weight
            error = outcome.error + record.relative(outcome.left_out, point.objective)
        polisher.polish(point, this.iterations * this.work)
    return point


def _choose_rows(
    whole: RoundStructure, point: Assessment, error: float, growth: int
) -> np.ndarray | None:
    """Return the rows whose y is not their slope and those nearest their kink, or None for all.

    On tall data this makes a fit several times faster. The objective of many rows grows like the
    square of the distance from the solution, so the predictions have about √error left to move.
    """
    design, loss, _ = whole.task
    width = loss.slopes[1] - loss.slopes[0]
    unsettled = abs(point.y - loss.derivative(point.Ax)) > AT_SLOPE * width
    band = _BAND * math.sqrt(min(error, _EARLY_ERROR)) * design.total(point.y != 0)
    size = growth * int(max(_ROW_MARGIN * design.total(unsettled) + _SPARE_ROWS, band))
    if size > MOST_SHARE * design.height:
        return None
    distance = abs(point.Ax - loss.kink) / whole.row_lengths
    distance[unsettled], distance[width == 0] = -1, np.inf
    return design.smallest_rows(distance, size)


def _repair_dual(this: Round, primal_weight: float, length: int) -> None:
    """Run with steps so long for x and so short for y that y moves only to become feasible.

    Its x is of no use, but its y proves a bound, which makes a fit to sparse text 1.5x faster.
    """
    options = Options(method="pdhg", tol=0, max_iter=length, check_every=length, balance=False)
    this.run(options, _REPAIR_WEIGHT * primal_weight)
