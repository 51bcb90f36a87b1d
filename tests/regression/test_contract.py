"""Every loss with every penalty, against Clarabel. A new one is one row in a table here."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np
import pytest

from tests.regression.group_norm import BareGroupNorm, GroupNorm
from tests.regression.logistic import Logistic
from tests.regression_reference import sample
from torchpdhg import solve
from torchpdhg._regression import Regression, fit_task, make_design
from torchpdhg._regression.losses import Loss
from torchpdhg._regression.losses.piecewise_linear import PiecewiseLinear
from torchpdhg._regression.losses.squared import Squared
from torchpdhg._regression.penalties import Penalty
from torchpdhg._regression.penalties.elastic_net import ElasticNet
from torchpdhg._solver.options import Options
from torchpdhg._solver.result import Status

TOL, GROUP = 1e-5, 3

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
    "logistic": (
        lambda y, s: Logistic(np.sign(y), s),
        lambda y, p: cp.logistic(-cp.multiply(np.sign(y), p)),
    ),
}


def groups(alpha):
    return np.arange(len(alpha)) // GROUP


def group_norms(alpha, w):
    return alpha[::GROUP] @ cp.norm(cp.reshape(w, (-1, GROUP), order="C"), axis=1)


# From a weight for each column: the penalty, and its value for cvxpy.
PENALTIES = {
    "l1": (lambda a: ElasticNet(a, 0 * a), lambda a, w: a @ cp.abs(w)),
    "l2": (lambda a: ElasticNet(0 * a, a), lambda a, w: a @ cp.square(w) / 2),
    "elastic net": (lambda a: ElasticNet(a, a), lambda a, w: a @ (cp.abs(w) + cp.square(w) / 2)),
    "group": (lambda a: GroupNorm(groups(a), a), group_norms),
    "bare group": (lambda a: BareGroupNorm(groups(a), a), group_norms),
}
each_loss = pytest.mark.parametrize("loss", LOSSES)
each_penalty = pytest.mark.parametrize("penalty", PENALTIES)


class Case(NamedTuple):
    problem: Regression
    objective: object  # of w and b, for cvxpy

    def optimum(self):
        design = self.problem.task.design
        w, b = cp.Variable(len(design.means)), cp.Variable() if design.intercept else 0.0
        program = cp.Problem(cp.Minimize(self.objective(w, b)))
        program.solve(cp.CLARABEL)
        return program.objective.value

    def value(self, x):
        w, b = self.problem.split(x)
        return self.objective(cp.Constant(w.numpy()), b).value

    def fit(self, max_iter=20_000):
        options = Options(tol=TOL, max_iter=max_iter)
        return fit_task(self.problem.task, options, lambda *_: None, None, None)


def case(loss, penalty, *, dense=False, intercept=True, columns=12, alpha=4.0, free=0):
    X, y = sample(90, columns)
    y = y - np.quantile(y, 0.4)
    y[::9] *= -1
    weights = np.random.default_rng(1).choice([0, 1, 2.5], len(y))
    design = make_design(X.toarray() if dense else X, weights, intercept, None)
    alphas = np.where(np.arange(columns) < free, 0, alpha)
    (make_loss, terms), (make_penalty, value) = LOSSES[loss], PENALTIES[penalty]
    parts = make_loss(y, weights), make_penalty(np.append(alphas, [0.0] * intercept))
    return Case(
        Regression(design, *parts), lambda w, b: weights @ terms(y, X @ w + b) + value(alphas, w)
    )


def assert_proven(case):
    fit = case.fit()
    assert fit.status is Status.CONVERGED
    assert fit.gap <= TOL
    assert fit.objective == pytest.approx(case.value(fit.x), rel=1e-10)
    assert fit.objective * (1 - fit.gap) <= case.optimum() * (1 + 1e-10)
    return case.problem.split(fit.x)[0].numpy()


def test_the_tables_hold_every_loss_and_penalty():
    ones = np.ones(GROUP)
    listed = {type(make(ones, ones)) for make, _ in LOSSES.values()}
    listed |= {type(make(ones)) for make, _ in PENALTIES.values()}
    assert {*Loss.__subclasses__(), *Penalty.__subclasses__()} <= listed


@each_loss
@each_penalty
@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize("intercept", [False, True])
def test_a_fit_proves_a_true_gap(loss, penalty, dense, intercept):
    assert_proven(case(loss, penalty, dense=dense, intercept=intercept))


@each_loss
@each_penalty
def test_columns_without_a_penalty_do_not_block_the_proof(loss, penalty):
    assert assert_proven(case(loss, penalty, free=GROUP))[:GROUP].all()


@each_loss
@pytest.mark.parametrize("penalty", ["l1", "group", "bare group"])
def test_a_wide_fit_has_exact_zeros(loss, penalty):
    w = assert_proven(case(loss, penalty, columns=150, alpha=12.0))
    assert 0 < np.count_nonzero(w) < len(w) / 2


@each_loss
@each_penalty
def test_every_bound_of_a_plain_solve_is_true(loss, penalty):
    this = case(loss, penalty)
    result = solve(this.problem, tol=1e-4)
    assert result.converged
    history = result.history
    assert (history.objective * (1 - history.gap) <= this.optimum() * (1 + 1e-10)).all()
    known_to_the_kernel = loss != "logistic" and "group" not in penalty
    assert result.backend == ("numba" if known_to_the_kernel else "torch")


@each_loss
@pytest.mark.parametrize("penalty", ["l1", "group"])
def test_a_path_knows_where_to_start(loss, penalty):
    factor = case(loss, penalty, intercept=False, alpha=1.0).problem.zeroing_factor()
    assert not assert_proven(case(loss, penalty, intercept=False, alpha=1.01 * factor)).any()
    assert assert_proven(case(loss, penalty, intercept=False, alpha=0.9 * factor)).any()
