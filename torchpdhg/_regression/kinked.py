"""The rounds of a fit with the hinge or the pinball loss.

A first short round on the whole model shows which rows lie near their kink and which columns near
the support. Later rounds solve on those alone, until x and y are nearly complementary. Then one
run makes y feasible, which turns that into a proof.
"""

from torchpdhg._regression.centred import Centred, worth_centring
from torchpdhg._regression.certificate import Assessment
from torchpdhg._regression.model import Model
from torchpdhg._regression.polish import Polisher
from torchpdhg._regression.record import ROUNDING, Record
from torchpdhg._regression.round import Round
from torchpdhg._regression.selection import choose_features, choose_rows, working_set
from torchpdhg._regression.stopping import EstimatedGap, Mismatch
from torchpdhg._regression.whitened import Whitened, worth_whitening
from torchpdhg._solver.options import Options

_FIRST_ROUND, _ROUND = 20, 15  # iterations, at the cost of those on the whole model
_REDUCTION = 0.1  # of the mismatch, that a round aims for
_CHECKS, _LEAST_BLOCK = 3, 20  # of a round, and the iterations between two
_REPAIR_RATIO, _LEAST_REPAIR = 1e-4, 50  # a share of ω, and iterations


def fit_kinked(whole: EstimatedGap, point: Assessment, record: Record) -> Assessment:
    """Run rounds from `point` until the record stops them, and return where they ended."""
    polisher = Polisher(whole.model, record)
    ratio, mismatch, caution, rounds = whole.usual_ratio, 1.0, 1, 0
    while record.running:
        this, rows, length = Round(whole, point, record), None, _FIRST_ROUND
        if rounds:
            rows = choose_rows(whole, point, mismatch, caution)
            this.restate(working_set(whole.model, rows, choose_features(whole, point)[0], point))
            this.restate(_better_conditioned(this, whole.model, record.iterations))
            length = max(int(_ROUND * this.cheapness * (1 + rounds / 4)), record.iterations // 2)
        assert isinstance(this.structure, Mismatch)
        objective, error = this.structure.measure(this.x, this.y)
        mismatch = record.relative(error, objective)
        if rounds and mismatch <= max(record.tol, ROUNDING):
            _repair(this, ratio, min(max(length // 3, _LEAST_REPAIR), record.iterations_left))
            record.stalled |= mismatch <= ROUNDING
            if not record.running:
                break

        # ω is balanced only between rounds: inside one, a poor working set makes it run away.
        options = Options(
            tol=max(_REDUCTION * mismatch, min(record.tol, mismatch) / 2),
            max_iter=min(length, record.iterations_left),
            check_every=max(length // _CHECKS, _LEAST_BLOCK),
            balance=False,
        )
        outcome = this.run(options, ratio)
        rounds += 1
        rise = outcome.point.objective - point.objective
        if rows is not None and rise > error / 2 and outcome.left_out > rise / 2:
            caution *= 2  # Too many rows outside the set crossed their kink, so try a larger one.
        else:
            point, ratio = outcome.point, outcome.ratio
            mismatch = outcome.error + record.relative(outcome.left_out, point.objective)
        polisher.polish(point, this.iterations * this.work)
    return point


def _better_conditioned(this: Round, whole: Model, iterations: int) -> Whitened | Centred | None:
    model, steps = this.structure.model, this.structure.column_steps
    if worth_whitening(model, whole, iterations):
        return Whitened(model, steps, this.y)
    if worth_centring(model, steps, whole, iterations):
        return Centred(model, steps, this.y)
    return None


def _repair(this: Round, ratio: float, length: int) -> None:
    """Run with steps so long for x and so short for y that y moves only to become feasible.

    That converges far sooner than the problem itself. Its x is of no use, but its y is a bound.
    """
    options = Options(method="pdhg", tol=0, max_iter=length, check_every=length, balance=False)
    this.run(options, _REPAIR_RATIO * ratio)
