"""The rounds of a least-squares fit, each on the columns in or near the support."""

import math

from torchpdhg._regression.certificate import Assessment
from torchpdhg._regression.polish import Polisher
from torchpdhg._regression.record import ROUNDING, Record
from torchpdhg._regression.round import Round
from torchpdhg._regression.selection import choose_features, working_set
from torchpdhg._regression.stopping import EstimatedGap
from torchpdhg._solver.options import Options
from torchpdhg._solver.result import Status

_REDUCTION = 0.1  # of the gap, that a round aims for while columns wait to enter
_ROUND = 30  # iterations, at the cost of those on the whole model
_BRIEF = 100  # Large, well-conditioned problems end within this many iterations.
_LARGE_WORK = 2e5


def fit_squared(whole: EstimatedGap, point: Assessment, record: Record) -> Assessment:
    """Run rounds from `point` until the record stops them, and return where they ended."""
    polisher = Polisher(whole.model, record)
    ratio, balance, met, rounds = None, True, math.inf, 0
    while record.running:
        this = Round(whole, point, record)
        features, complete = choose_features(whole, point)
        this.restate(working_set(whole.model, None, features, point))
        # Least squares converges fast, so it goes all the way once it has the right columns.
        gap = record.relative(point.objective - point.estimate, point.objective)
        goal = min(max(0 if complete else _REDUCTION * gap, 0.7 * record.tol), met / 2)
        length, check_every = _schedule(this, rounds, record.iterations)
        length = min(length, record.iterations_left)
        options = Options(tol=goal, max_iter=length, check_every=check_every, balance=balance)
        outcome = this.run(options, ratio)
        rounds += 1
        if outcome.status in (Status.CONVERGED, Status.STALLED):
            met = goal
            record.stalled |= met < ROUNDING
        # If the objective rose, drift along collinear columns drew ω so low that nothing damped
        # the iterates. The round is then run again at the old ω.
        balance = not (balance and outcome.point.objective > point.objective)
        if balance:
            point, ratio = outcome.point, outcome.ratio
        polished = polisher.polish(point, this.iterations * this.work)
        if polished and polished.objective < point.objective:
            point = polished
    return point


def _schedule(this: Round, rounds: int, iterations: int) -> tuple[int, int | None]:
    """Return how long a round may be, so that it repays its set-up, and how often it checks."""
    if iterations < _BRIEF and this.work > _LARGE_WORK:
        return _BRIEF, 5
    length = max(int(_ROUND * this.cheapness * (1 + rounds / 4)), iterations // 3)
    return max(2 * length, _BRIEF), None
