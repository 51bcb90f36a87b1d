"""Every loss with every penalty, against Clarabel. A new one is one row in a table here."""

from functools import partial
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import pytest

from tests.regression.group_norm import BareGroupNorm
from tests.regression.logistic import BareLogistic
from tests.regression_reference import sample
from torchpdhg import solve
from torchpdhg._regression import Fitter, Regression, RegressionTask, make_design, smooth_rounds
from torchpdhg._regression.active_set import ActiveSet
from torchpdhg._regression.class_design import ClassDesign
from torchpdhg._regression.losses import Loss
from torchpdhg._regression.losses.logistic import Logistic
from torchpdhg._regression.losses.multinomial import Multinomial
from torchpdhg._regression.losses.piecewise_linear import PiecewiseLinear
from torchpdhg._regression.losses.squared import Squared
from torchpdhg._regression.penalties import Penalty
from torchpdhg._regression.penalties.elastic_net import ElasticNet
from torchpdhg._regression.penalties.group import GroupNorm
from torchpdhg._regression.penalties.nonnegative import NonnegativeElasticNet
from torchpdhg._solver.options import Options
from torchpdhg._solver.result import Status

TOL, GROUP, CLASSES = 1e-5, 3, 3


def logistic_terms(y, p):
    return cp.logistic(-cp.multiply(np.sign(y), p))


def one_hot(y):
    return np.digitize(y, [0, 2]) == np.arange(CLASSES)[:, None]


# From the targets and the sample weights: the loss, and its terms for cvxpy before weighting.
LOSSES = {
    "squared": (Squared, lambda y, p: cp.square(p - y) / 2),
    "pinball": (
        lambda y, s: PiecewiseLinear(y, -0.3 * s, 0.7 * s),
        lambda y, p: cp.maximum(0.3 * (y - p), 0.7 * (p - y)),
    ),
    "hinge": (
        lambda y, s: PiecewiseLinear(np.sign(y), -s * (y > 0), s * (y < 0)),
        lambda y, p: cp.pos(1 - cp.multiply(np.sign(y), p)),
    ),
    "logistic": (lambda y, s: Logistic(np.sign(y), s), logistic_terms),
    "bare logistic": (lambda y, s: BareLogistic(np.sign(y), s), logistic_terms),
    "multinomial": (
        lambda y, s: Multinomial(one_hot(y), s, np.zeros(CLASSES)),
        lambda y, p: cp.log_sum_exp(p, axis=1) - cp.sum(cp.multiply(one_hot(y).T, p), axis=1),
    ),
}
WITHOUT_PROX, SMOOTH = ("logistic", "multinomial"), ("squared", "logistic", "multinomial")


def groups(design):
    """The intercepts are groups of their own, and so is each class's part of a group."""
    own = np.arange(design.outputs * design.width).reshape(design.outputs, -1) // GROUP
    return design.by_column(own, -1)


def group_norms(alpha, w):
    return alpha[::GROUP] @ cp.norm(cp.reshape(w, (-1, GROUP), order="C"), axis=1)


def nonnegative(alpha, w):
    return alpha @ w + cp.transforms.indicator([w >= 0])


# From a weight for each column and the design: the penalty, and its value for cvxpy.
PENALTIES = {
    "l1": (lambda a, _: ElasticNet(a, 0 * a), lambda a, w: a @ cp.abs(w)),
    "l2": (lambda a, _: ElasticNet(0 * a, a), lambda a, w: a @ cp.square(w) / 2),
    "elastic net": (
        lambda a, _: ElasticNet(a, a),
        lambda a, w: a @ (cp.abs(w) + cp.square(w) / 2),
    ),
    "nonnegative": (lambda a, d: NonnegativeElasticNet(a, 0 * a, d.by_column(True)), nonnegative),
    "group": (lambda a, d: GroupNorm(groups(d), a), group_norms),
    "bare group": (lambda a, d: BareGroupNorm(groups(d) + 1, a), group_norms),
}
each_loss = pytest.mark.parametrize("loss", LOSSES)
each_penalty = pytest.mark.parametrize("penalty", PENALTIES)


class Case(NamedTuple):
    task: RegressionTask
    objective: object  # of w and b, each with a first axis for the outputs, for cvxpy

    def optimum(self):
        design = self.task.design
        w, b = cp.Variable((design.outputs, design.width)), cp.Variable(design.outputs)
        program = cp.Problem(cp.Minimize(self.objective(w, design.intercept * b)))
        program.solve(cp.CLARABEL)
        if isinstance(self.task.penalty, NonnegativeElasticNet):
            w.value = w.value.clip(0, None)  # Any feasible point is an upper bound.
        return program.objective.value

    def value(self, x):
        w, b = self.task.split(x)
        return self.objective(cp.Constant(np.atleast_2d(w)), np.atleast_1d(b)).value


def case(loss, penalty, *, dense=False, intercept=True, columns=12, alpha=4.0, free=0):
    X, y = sample(90, columns)
    y = y - np.quantile(y, 0.4)
    y[::9] *= -1
    weights = np.random.default_rng(1).choice([0, 1, 2.5], len(y))
    design = make_design(X.toarray() if dense else X, weights, intercept, None)
    if loss == "multinomial":
        design = ClassDesign(design, np.tile(weights, (CLASSES, 1)))
    alphas = np.where(np.arange(columns) < free, 0, alpha)
    (make_loss, terms), (make_penalty, value) = LOSSES[loss], PENALTIES[penalty]

    def objective(w, b):
        scores = [X @ w[k] + b[k] for k in range(design.outputs)]
        penalties = sum(value(alphas, w[k]) for k in range(design.outputs))
        return weights @ terms(y, cp.vstack(scores).T if scores[1:] else scores[0]) + penalties

    parts = make_loss(y, weights), make_penalty(design.by_column(alphas), design)
    return Case(RegressionTask(design, *parts), objective)


def assert_proven(case):
    fit = Fitter(case.task).fit(1.0, Options(tol=TOL, max_iter=20_000))
    assert fit.status is Status.CONVERGED
    assert fit.gap <= TOL
    assert fit.objective == pytest.approx(case.value(fit.x), rel=1e-10)
    assert fit.objective * (1 - fit.gap) <= case.optimum() * (1 + 1e-10)
    return np.atleast_2d(case.task.split(fit.x)[0])


def descendants(kind):
    found = {*kind.__subclasses__()}.union(*map(descendants, kind.__subclasses__()))
    return {each for each in found if not each.__name__.startswith("_")}


def test_the_tables_hold_every_loss_and_penalty():
    listed = {type(case(loss, "l1").task.loss) for loss in LOSSES}
    listed |= {type(case("squared", penalty).task.penalty) for penalty in PENALTIES}
    assert descendants(Loss) | descendants(Penalty) <= listed


@each_loss
@each_penalty
@pytest.mark.parametrize(("dense", "intercept"), [(False, True), (True, False)])
def test_a_fit_proves_a_true_gap(loss, penalty, dense, intercept):
    assert_proven(case(loss, penalty, dense=dense, intercept=intercept))


@each_loss
@each_penalty
def test_columns_without_a_penalty_do_not_block_the_proof(loss, penalty):
    w = assert_proven(case(loss, penalty, dense=True, free=GROUP))[:, :GROUP]
    assert w.any() if penalty == "nonnegative" else w.all()


@pytest.mark.parametrize("loss", SMOOTH)
@pytest.mark.parametrize("penalty", ["l1", "elastic net", "nonnegative"])
@pytest.mark.parametrize("way", ["conjugate gradients", "loop"])
def test_each_way_to_minimise_a_model_ends_a_fit_alone(loss, penalty, way, monkeypatch):
    monkeypatch.setattr(ActiveSet, "work", lambda *_: np.inf)
    if way == "loop":
        monkeypatch.setattr(smooth_rounds, "_MOST_STEPS", 0)
    else:
        monkeypatch.setattr(smooth_rounds.SmoothLoop, "run", None)
    assert_proven(case(loss, penalty, columns=60, alpha=6.0, intercept=penalty != "l1"))


@each_loss
@pytest.mark.parametrize("penalty", ["l1", "group", "bare group"])
def test_a_wide_fit_has_exact_zeros(loss, penalty):
    w = assert_proven(case(loss, penalty, columns=150, alpha=12.0))
    assert 0 < np.count_nonzero(w) < w.size / 2


@pytest.mark.parametrize("loss", [loss for loss in LOSSES if loss not in WITHOUT_PROX])
@each_penalty
def test_every_bound_of_a_plain_solve_is_true(loss, penalty):
    this = case(loss, penalty)
    result = solve(Regression(*this.task), tol=1e-4)
    assert result.converged
    history = result.history
    assert (history.objective * (1 - history.gap) <= this.optimum() * (1 + 1e-10)).all()
    known_to_the_kernel = loss != "bare logistic" and "group" not in penalty
    assert result.backend == ("numba" if known_to_the_kernel else "torch")


@each_loss
@pytest.mark.parametrize(("penalty", "free"), [("l1", 0), ("l1", GROUP), ("group", 0)])
def test_a_path_knows_where_to_start(loss, penalty, free):
    varied = partial(case, loss, penalty, intercept=False, free=free)
    factor = Fitter(varied(alpha=1.0).task).zeroing_factor()
    assert not assert_proven(varied(alpha=1.01 * factor))[:, free:].any()
    assert assert_proven(varied(alpha=0.9 * factor))[:, free:].any()
