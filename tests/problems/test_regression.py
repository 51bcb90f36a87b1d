import pickle

import numpy as np
import pytest
import torch
from scipy import sparse

from tests.regression_reference import optimum, sample
from torchpdhg import linear_model, problems, solve
from torchpdhg._sparse.setup import transposed
from torchpdhg.io import read_libsvm
from torchpdhg.operators import Custom, dot_test

MODELS = {
    "svm": (problems.sparse_svm, linear_model.SparseSVC, dict(alpha=2.0)),
    "lasso": (problems.lasso, linear_model.Lasso, dict(alpha=0.02)),
    "least squares": (problems.lasso, linear_model.Lasso, dict(alpha=0.0)),
    "net": (problems.elastic_net, linear_model.ElasticNet, dict(alpha=0.05, l1_ratio=0.3)),
    "ridge": (problems.ridge, linear_model.Ridge, dict(alpha=3.0)),
    "quantile": (problems.quantile_regression, linear_model.QuantileRegressor, dict(alpha=0.01)),
    "unpenalised quantile": (
        problems.quantile_regression,
        linear_model.QuantileRegressor,
        dict(alpha=0.0, quantile=0.8),
    ),
}


def matrix_free(X):
    tensor = torch.from_numpy(X.toarray())
    return Custom(lambda w: tensor @ w, X.shape[1], dtype=torch.float64)


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_every_bound_is_below_the_optimum_and_the_last_is_close(name, intercept, device):
    build, estimator, parameters = MODELS[name]
    X, y = sample(80, 8, labels=name == "svm")
    weights = np.random.default_rng(1).choice([0, 1, 2.5], len(y))
    best = optimum(estimator(fit_intercept=intercept, **parameters), X, y, weights)
    problem = build(
        X, y, sample_weight=weights, fit_intercept=intercept, device=device, **parameters
    )
    result = solve(problem, tol=1e-6)
    assert result.converged
    assert result.gap <= 1e-6
    assert float(result.objective) == pytest.approx(best, rel=1.1e-6)
    assert (result.history.objective * (1 - result.history.gap) <= best * (1 + 1e-9)).all()


@pytest.mark.parametrize("name", ["svm", "lasso", "ridge", "net", "unpenalised quantile"])
def test_an_operator_gives_the_answer_of_its_matrix(name):
    build, _, parameters = MODELS[name]
    X, y = sample(60, 6, labels=name == "svm")
    free, stored = (build(A, y, fit_intercept=True, **parameters) for A in (matrix_free(X), X))
    result = solve(free)
    assert result.gap <= 1e-4
    assert float(result.objective) == pytest.approx(float(solve(stored).objective), rel=1e-4)
    assert dot_test(free.A) < 1e-10


@pytest.mark.parametrize("method", ["pdhg", "rapdhg", "halpern"])
@pytest.mark.parametrize("backend", ["torch", "numba"])
def test_each_method_and_back_end_solves_it(method, backend):
    X, y = sample(60, 6)
    best = optimum(linear_model.Lasso(0.05), X, y)
    result = solve(problems.lasso(X, y, 0.05, fit_intercept=True), method=method, backend=backend)
    assert float(result.objective) == pytest.approx(best, rel=1e-4)


def test_split_gives_the_coefficients_and_join_undoes_it():
    X = sparse.csr_array([[10.0], [11.0], [12.0]])
    problem = problems.ridge(X, [121.0, 123.0, 125.0], 0.0, fit_intercept=True)
    x = solve(problem, tol=1e-12).x
    w, b = problem.split(x)
    assert (w.item(), b) == pytest.approx((2.0, 101.0))
    torch.testing.assert_close(problem.join(w, b), x)


def test_each_feature_may_have_its_own_alpha():
    problem = problems.lasso(np.eye(3), [6.0, 6.0, 6.0], alpha=[0.0, 1.0, 3.0])
    assert solve(problem, tol=1e-12).x.tolist() == pytest.approx([6, 3, 0], abs=1e-5)


def test_the_papers_svm_reaches_its_known_optimum(shared_data):
    X, y = read_libsvm(shared_data / "libsvm" / "a1a")
    norms = np.sqrt((X * X).sum(0))
    result = solve(problems.sparse_svm(X / np.where(norms, norms, 1), y), tol=1e-8)
    assert result.converged
    assert float(result.objective) == pytest.approx(737.385499, abs=1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (dict(X=[[1.0], [np.nan]]), "NaN"),
        (dict(X=sparse.csr_array([[1.0], [np.inf]])), "infinite"),
        (dict(X=sparse.csc_array([[0.0], [np.nan]]), fit_intercept=True), "NaN"),
        (dict(X=[1.0, 2.0]), "row per sample"),
        (dict(y=[1, -1, 1]), "2 rows"),
        (dict(y=[1, 0]), "-1 and 1"),
        (dict(y=[1, np.nan]), "NaN"),
        (dict(alpha=-1), "negative"),
        (dict(alpha=[1, 2]), "1 columns"),
        (dict(sample_weight=[0, 0]), "zero"),
        (dict(sample_weight=[1, -1]), "negative"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        problems.sparse_svm(**dict(X=[[1.0], [2.0]], y=[1, -1]) | arguments)


def test_threads_transpose_as_scipy_does():
    rng = np.random.default_rng(0)
    X = sparse.csr_array(rng.random((3000, 400)) * (rng.random((3000, 400)) < 0.7))
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    try:
        ours, theirs = transposed(X), X.T.tocsr()
    finally:
        torch.set_num_threads(before)
    for part in "indptr", "indices", "data":
        np.testing.assert_array_equal(getattr(ours, part), getattr(theirs, part))


@pytest.mark.parametrize("form", ["tocsr", "tocsc", "toarray"])
def test_a_pickled_problem_solves_alike(form):
    X, y = sample(30, 4)
    problem = problems.lasso(getattr(X, form)(), y, 0.1, fit_intercept=True)
    expected = solve(problem).x
    torch.testing.assert_close(solve(pickle.loads(pickle.dumps(problem))).x, expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda X, y: problems.lasso(X, y.reshape(15, 2)), r"30 rows, but y has shape \(15, 2\)"),
        (lambda X, y: problems.lasso(X, y, np.ones((2, 2))), "4 columns, but alpha"),
        (lambda X, y: problems.lasso(X, y, sample_weight=np.ones((5, 6))), "but sample_weight"),
        (lambda X, y: problems.lasso(X, y, fit_intercept="no"), "True or False"),
        (lambda X, y: problems.lasso(X, y).join([1.0]), "4 columns, but coefficients"),
        (lambda X, y: problems.lasso(X, y).join(np.ones(4), 3.0), "no intercept"),
        (lambda X, y: problems.lasso(X, y, fit_intercept=True).split(np.ones(4)), "x has shape"),
    ],
)
def test_values_of_another_shape_are_never_reshaped_or_repeated(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(*sample(30, 4))
