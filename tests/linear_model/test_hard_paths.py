"""Paths and logistic fits that strain the working sets, checked by their optimality conditions."""

import numpy as np
import pytest
from scipy import optimize, signal, sparse, special
from sklearn import datasets
from sklearn import linear_model as theirs

from tests.regression_reference import sample
from torchpdhg._regression import active_set, smooth_rounds
from torchpdhg._regression.round import RoundStructure
from torchpdhg.io import read_libsvm
from torchpdhg.linear_model import ElasticNet, GroupLasso, Lasso, LogisticRegression, Ridge


def correlated(rows, columns):
    rng = np.random.default_rng(0)
    X = signal.lfilter([1], [1, -0.95], rng.normal(size=(rows, columns)), axis=1)
    return X, X[:, ::20].sum(1) + rng.normal(size=rows)


def assert_optimal(gradient, w, l1, error):
    assert (abs(gradient) <= l1 + error).all()
    np.testing.assert_allclose(gradient[w != 0], -l1 * np.sign(w[w != 0]), rtol=0, atol=error)


@pytest.mark.parametrize("l1_ratio", [1.0, 0.7])
@pytest.mark.parametrize("most_columns", [4000, 130])
def test_a_path_into_saturation_and_back(l1_ratio, most_columns, monkeypatch):
    monkeypatch.setattr(active_set, "_MOST_COLUMNS", most_columns)
    X, y = correlated(50, 600)
    X[:, 7] = X[:, 20]
    alphas = np.r_[np.geomspace(20, 1e-3, 25), 0.1, 5]
    path = ElasticNet(l1_ratio=l1_ratio, tol=1e-12).path(X, y, alphas)
    assert np.count_nonzero(path.coefs[24]) >= 49
    for alpha, w, b in zip(alphas, path.coefs, path.intercepts, strict=True):
        gradient = X.T @ (X @ w + b - y) / len(y) + alpha * (1 - l1_ratio) * w
        # A larger error would let one column gain more than the gap that was asked for.
        error = np.sqrt(2 * (X.var(0).max() + alpha) * 1e-12 * y.var() / 2)
        assert_optimal(gradient, w, alpha * l1_ratio, error)


@pytest.mark.parametrize("shape", [(80, 30), (20, 60)])
def test_nonnegative_least_squares_is_scipys(shape):
    X, y = correlated(*shape)
    model = Lasso(0.0, positive=True, fit_intercept=False).fit(X, -y)
    expected = optimize.nnls(X, -y)[1] ** 2 / (2 * len(y))
    assert model.coef_.min() == 0
    assert model.objective_ == pytest.approx(expected, rel=1e-9, abs=1e-12)


def test_a_huge_ridge_penalty_leaves_small_coefficients_and_not_zeros():
    X, y = sample(60, 5)
    expected = theirs.Ridge(1e10).fit(X.toarray(), y).coef_
    np.testing.assert_allclose(Ridge(1e10).fit(X, y).coef_, expected, rtol=1e-6)


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_a_newton_step_that_overshoots_is_shortened(form):
    X, y = correlated(60, 8)
    model = LogisticRegression(10.0, l1_ratio=1, warm_start=True).fit(form(X), y > 0)
    objective = model.objective_
    model.coef_ = -40 * model.coef_  # Nearly every sample is now far on the wrong side.
    assert model.fit(form(X), y > 0).objective_ == pytest.approx(objective, rel=1e-6)


def test_a_ridge_penalty_that_is_tiny_beside_the_columns_is_still_proven():
    X, y = correlated(20, 40)
    X, labels = X * np.logspace(-4, 4, 40), np.digitize(y, np.quantile(y, [0.3, 0.7]))
    assert LogisticRegression(100.0, max_iter=500).fit(X, labels).dual_gap_ <= 1e-6


def test_groups_of_nearly_collinear_columns():
    X, y = correlated(60, 90)
    X = X.cumsum(1)
    model = GroupLasso(3, 0.01, max_iter=3000).fit(X, y)
    slopes, w = (X.T @ (y - model.predict(X)) / len(y)).reshape(-1, 3), model.coef_.reshape(-1, 3)
    kept = w.any(1)
    assert 0 < kept.sum() < len(kept)
    assert np.linalg.norm(slopes[~kept], axis=1).max() <= 0.01
    units = w[kept] / np.linalg.norm(w[kept], axis=1, keepdims=True)
    np.testing.assert_allclose(slopes[kept], 0.01 * units, atol=1e-7)


def test_each_newton_model_starts_with_balanced_steps(monkeypatch):
    """Carried from model to model, ω falls without end, and a fit takes 25 times as long."""
    first_weights = []

    def solve(self, *arguments, original=RoundStructure.solve):
        first_weights.append(self.primal_weight)
        return original(self, *arguments)

    monkeypatch.setattr(RoundStructure, "solve", solve)
    monkeypatch.setattr(active_set, "_MOST_COLUMNS", 0)
    monkeypatch.setattr(smooth_rounds, "_MOST_STEPS", 0)
    LogisticRegression(l1_ratio=1).fit(*sample(labels=True))
    assert len(first_weights) > 2
    assert set(first_weights) == {None}


def test_sparse_logistic_regression_on_a9a(shared_data):
    X, y = read_libsvm(shared_data / "libsvm" / "a9a")
    model = LogisticRegression(l1_ratio=1, tol=1e-9).fit(X, y)
    slopes = -y * special.expit(-y * model.decision_function(X))
    assert_optimal(X.T @ slopes, model.coef_[0], 1.0, 1e-4)
    assert abs(slopes.sum()) < 1e-4


def test_a_weak_l1_penalty_on_separable_text(shared_data):
    X, y = read_libsvm(shared_data / "libsvm" / "rcv1_1000")
    model = LogisticRegression(C=100, l1_ratio=1, tol=1e-9, max_iter=3000).fit(X, y)
    gradient = X.T @ (-y * special.expit(-y * model.decision_function(X)))
    assert_optimal(gradient, model.coef_[0], 0.01, 1e-5)


def test_classes_that_unpenalised_columns_separate():
    for seed in range(4):
        rng = np.random.default_rng(seed)
        X, y = rng.normal(size=(3, 20)) * 10 ** rng.uniform(-3, 3, 20), np.arange(3)
        factors = np.arange(20) % 4
        model = LogisticRegression(C=50, penalty_factor=factors, fit_intercept=False, max_iter=300)
        np.testing.assert_allclose(model.fit(X, y).predict_proba(X), np.eye(3), atol=1e-9)


def test_a_warm_start_that_is_worse_than_zero_is_dropped():
    X, y = datasets.load_breast_cancer(return_X_y=True)
    warm = LogisticRegression(C=1e3, warm_start=True).fit(X / X.std(0), y).fit(X, y)
    np.testing.assert_array_equal(warm.coef_, LogisticRegression(C=1e3).fit(X, y).coef_)
