"""The rounds of a fit with a smooth loss, each on the columns in or near the support."""

import math

import numpy as np

from torchpdhg._regression.certificate import Assessment
from torchpdhg._regression.polish import Polisher
from torchpdhg._regression.record import ROUNDING, Record
from torchpdhg._regression.round import Round, RoundStructure
from torchpdhg._regression.working_set import choose_features, working_set
from torchpdhg._solver.options import Options
from torchpdhg._solver.result import Status

# From zero, far more columns violate optimality than end in the support. So a set has at most so
# many, or so many times the support, and while others wait a round only reduces the gap so far.
_FIRST_COLUMNS, _COLUMN_GROWTH, _REDUCTION = 1000, 4, 0.1
_ROUND = 60  # iterations, at the cost of those on the whole task
# Large, well-conditioned tasks end within so many iterations, which they check at short intervals.
_BRIEF, _BRIEF_BLOCK, _LARGE_WORK = 100, 5, 2e5


def fit_smooth(whole: RoundStructure, point: Assessment, record: Record) -> Assessment:
    """Run rounds from `point` until the record stops them, and return where they ended."""
    polisher, threshold = Polisher(whole.task, record), whole.task.penalty.threshold
    primal_weight, met = None, math.inf
    while record.running:
        this = Round(whole, point, record)
        most = max(_FIRST_COLUMNS, _COLUMN_GROWTH * np.sum((point.x != 0) | (threshold == 0)))
        features = choose_features(whole, point, most)
        this.restate(working_set(whole.task, None, features, point))
        gap = record.relative(point.objective - point.estimate, point.objective)
        goal = min(max(_REDUCTION * gap if len(features) == most else 0, 0.7 * record.tol), met / 2)
        brief = record.iterations < _BRIEF and this.work > _LARGE_WORK
        length = max(int(_ROUND * this.saving), 2 * record.iterations // 3, _BRIEF)
        options = Options(
            tol=goal,
            max_iter=min(_BRIEF if brief else length, record.iterations_left),
            check_every=_BRIEF_BLOCK if brief else None,
        )
        outcome = this.run(options, primal_weight)
        if outcome.status in (Status.CONVERGED, Status.STALLED):
            met = goal
            record.stalled |= met < ROUNDING
        point, primal_weight = outcome.point, outcome.primal_weight
        polished = polisher.polish(point, this.iterations * this.work)
        if polished and polished.objective < point.objective:
            point = polished
    return point
