"""The estimators' answers, and their gaps, against HiGHS, Clarabel and scikit-learn."""

import tracemalloc

import numpy as np
import pytest
from scipy import sparse
from sklearn import linear_model as theirs
from sklearn.base import clone
from sklearn.datasets import load_breast_cancer, make_regression

from tests.regression_reference import objective, optimum, sample
from torchpdhg._regression.polish import Polisher
from torchpdhg.io import read_libsvm
from torchpdhg.linear_model import ElasticNet, Lasso, QuantileRegressor, Ridge, SparseSVC

MODELS = [
    SparseSVC(2.0),
    SparseSVC(0.0),
    Lasso(0.02),
    Lasso(0.0),
    ElasticNet(0.05, l1_ratio=0.7),
    Ridge(3.0),
    QuantileRegressor(alpha=0.01, quantile=0.2),
    QuantileRegressor(alpha=0.0),
]
each_model = pytest.mark.parametrize("model", MODELS, ids=repr)


def assert_certified(model, X, y, weights=None):
    model = clone(model).fit(X, y, weights)
    reached, best = objective(model, X, y, weights), optimum(model, X, y, weights)
    assert model.objective_ == pytest.approx(reached, rel=1e-9)
    assert model.dual_gap_ <= model.tol
    assert reached * (1 - model.dual_gap_) <= best * (1 + 1e-8)
    return model


def data_for(model, *shape, **options):
    return sample(*shape, labels=isinstance(model, SparseSVC), **options)


@each_model
@pytest.mark.parametrize("dense", [False, True])
def test_working_sets_end_with_a_proof_for_the_whole_problem(model, dense, device):
    X, y = data_for(model, 500, 70, density=0.1, seed=dense)
    y[::7] *= -1
    weights = np.random.default_rng(0).choice([0, 1, 3.5], len(y)) if dense else None
    model = clone(model).set_params(fit_intercept=not dense, device=device)
    assert_certified(model, X.toarray() if dense else X, y, weights)


@pytest.mark.parametrize("model", [m for m in MODELS if m.alpha], ids=repr)
def test_more_columns_than_rows(model):
    assert_certified(model, *data_for(model, 40, 300, density=0.1))


@each_model
def test_unscaled_shifted_repeated_and_empty_columns_and_an_empty_row(model):
    X, y = data_for(model, 150, 10, density=0.8)
    X, y[::7] = X.toarray() * np.logspace(-3, 3, 10), -y[::7]
    X[:, 5] += 1e4
    X[:, 6], X[:, 7], X[3] = X[:, 8], 0, 0
    assert assert_certified(model, sparse.csr_array(X), y).coef_.ravel()[7] == 0


@each_model
@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_constant_columns_leave_everything_to_the_intercept(model, form):
    y = data_for(model, 31, 2)[1]
    model = assert_certified(model, form(np.full((31, 2), [0.0, 0.1])), y)
    np.testing.assert_allclose(model.coef_, 0, atol=1e-12)


def test_strongly_correlated_columns():
    X, labels = load_breast_cancer(return_X_y=True)
    assert_certified(SparseSVC(max_iter=10_000), X, 2.0 * labels - 1)
    assert_certified(Lasso(1e-3, max_iter=10_000), X, labels)
    t = np.linspace(0, 10, 400)
    y = np.sin(t) + np.random.default_rng(0).standard_t(2, 400) / 5
    assert_certified(QuantileRegressor(alpha=0, max_iter=10_000), np.vander(t, 6)[:, :-1], y)


def test_a_working_set_with_too_few_rows_does_not_derail_the_fit():
    rng, frequency = np.random.default_rng(1), 1 / (np.arange(60) + 5)
    words = rng.choice(60, 48_000, p=frequency / frequency.sum())
    X = sparse.csr_array((rng.random(len(words)), (np.arange(8000).repeat(6), words)))
    score = X @ (rng.normal(size=60) * (rng.random(60) < 0.1))
    score += 0.3 * score.std() * rng.normal(size=8000)
    y = np.sign(score - np.median(score))
    model = SparseSVC(0.1, fit_intercept=False, max_iter=4000).fit(X, y)
    assert model.dual_gap_ <= model.tol
    assert model.objective_ == pytest.approx(objective(model, X, y), rel=1e-9)


@pytest.mark.parametrize("seed", range(8))
def test_a_repaired_dual_point_is_a_proof(seed, monkeypatch):
    monkeypatch.setattr(Polisher, "polish", lambda *_: None)  # It would end these fits exactly.
    rng = np.random.default_rng(seed)
    kind, alpha = [(SparseSVC, 1.0), (QuantileRegressor, 0.005)][seed % 2]
    model = kind(alpha=alpha * rng.uniform(0.3, 3), fit_intercept=seed < 4, tol=1e-3)
    assert_certified(model, *data_for(model, 300, rng.integers(10, 200), density=0.1, seed=seed))


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_large_means_without_an_intercept(form):
    rng = np.random.default_rng(0)
    X = rng.random((200, 1500)) * (rng.random((200, 1500)) < 0.05)
    model = SparseSVC(0.1, fit_intercept=False, max_iter=1400)
    assert_certified(model, form(X), rng.choice([-1.0, 1.0], 200))


def test_one_hot_columns_beside_an_intercept_with_a_tiny_penalty():
    rng = np.random.default_rng(0)
    assert_certified(
        Lasso(1e-9), np.eye(30)[rng.integers(30, size=400)], 1e3 * rng.normal(size=400)
    )


@pytest.mark.parametrize("model", [Lasso(0.0), Ridge(0.0), QuantileRegressor(alpha=0)], ids=repr)
def test_an_exact_fit_is_no_failure(model):
    X, _ = sample(50, 4, density=1)
    model = clone(model).fit(X, X @ [1.0, -2.0, 0.0, 3.0] + 5)
    np.testing.assert_allclose([*model.coef_, model.intercept_], [1, -2, 0, 3, 5], atol=1e-6)
    assert clone(model).fit(X, np.full(50, 0.1)).intercept_ == 0.1


@pytest.mark.parametrize(
    ("ours", "peer"),
    [
        (Lasso(0.05), theirs.Lasso(0.05, tol=1e-13)),
        (ElasticNet(0.05), theirs.ElasticNet(0.05, tol=1e-13)),
        (Ridge(2.0), theirs.Ridge(2.0)),
        (QuantileRegressor(alpha=0.02, tol=1e-9), theirs.QuantileRegressor(alpha=0.02)),
    ],
    ids=lambda model: type(model).__name__,
)
def test_coefficients_and_exact_zeros_are_scikit_learns(ours, peer):
    X, y = sample()
    weights = np.random.default_rng(0).uniform(0.5, 2, len(y))
    ours, peer = clone(ours).fit(X, y + 100, weights), peer.fit(X.toarray(), y + 100, weights)
    np.testing.assert_allclose(ours.coef_, peer.coef_, atol=1e-6)
    assert ours.intercept_ == pytest.approx(peer.intercept_, abs=1e-6)
    np.testing.assert_array_equal(ours.coef_ == 0, abs(peer.coef_) < 1e-12)


@pytest.mark.parametrize("scale", [1e-3, 1, 1000])
def test_quantile_regression_converges_at_any_scale_of_y(scale):
    X, y = make_regression(1000, 10, noise=10, random_state=0)
    assert_certified(QuantileRegressor(alpha=0.01, quantile=0.3), X, scale * y)


def test_a_tall_quantile_regression_takes_memory_linear_in_its_rows():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200_000, 2))
    y = X @ [1.0, -2.0] + rng.laplace(size=len(X))
    QuantileRegressor(alpha=0).fit(X[:50], y[:50])
    tracemalloc.start()
    try:
        model = QuantileRegressor(alpha=0).fit(X, y)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    np.testing.assert_allclose(model.coef_, [1, -2], atol=0.02)
    assert peak < 50 * y.nbytes


def test_sparse_data_stay_sparse():
    X = sparse.eye_array(200_000, format="csr")  # 320 GB if dense
    y = np.zeros(200_000)
    y[:2] = 30, -30
    model = Lasso(10 / 200_000).fit(X, y + 100)
    np.testing.assert_allclose([*model.coef_[:2], model.intercept_], [20, -20, 100], rtol=1e-3)
    assert not model.coef_[2:].any()


@pytest.mark.parametrize(
    ("name", "tol", "best"), [("a1a", 1e-8, 737.385499), ("a9a", 1e-4, 12601.616383)]
)
def test_the_papers_problems(shared_data, name, tol, best):
    X, y = read_libsvm(shared_data / "libsvm" / name)
    norms = np.sqrt((X * X).sum(0))
    model = SparseSVC(fit_intercept=False, tol=tol).fit(X / np.where(norms, norms, 1), y)
    assert model.dual_gap_ <= tol
    assert best - 1e-6 <= model.objective_ <= (best + 1e-6) / (1 - model.dual_gap_)
