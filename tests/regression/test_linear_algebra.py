"""The pieces of an exact solve, against dense NumPy."""

import numpy as np
import pytest
from scipy import sparse
from threadpoolctl import threadpool_info, threadpool_limits

from tests.regression_reference import sample
from torchpdhg._regression import make_design, objectives
from torchpdhg._regression.blas import one_blas_thread
from torchpdhg._regression.class_design import ClassDesign
from torchpdhg._regression.compression import compressed
from torchpdhg._sparse.cholesky import Cholesky

each_form = pytest.mark.parametrize("form", [np.array, sparse.csr_array])
with_and_without_intercept = pytest.mark.parametrize("intercept", [False, True])


def as_array(design):
    return np.column_stack([design.apply(unit) for unit in np.eye(len(design.squared_norms))])


@pytest.mark.parametrize("seed", range(4))
def test_a_factor_follows_columns_that_come_and_go(seed):
    rng = np.random.default_rng(seed)
    A, factor, held = rng.normal(size=(60, 40)), Cholesky(), np.empty(0, int)
    for _ in range(6):
        new = rng.permutation(np.setdiff1d(np.arange(40), held))[: rng.integers(2, 12)]
        held = np.append(held, new)
        factor.append(A[:, held].T @ A[:, new])
        factor.keep(kept := rng.permutation(len(held)) < 0.7 * len(held))
        held, right = held[kept], rng.normal(size=factor.size)
        expected = np.linalg.solve(A[:, held].T @ A[:, held], right)
        np.testing.assert_allclose(factor.solve(right), expected, atol=1e-11)


@each_form
@with_and_without_intercept
def test_products_with_some_columns(form, intercept):
    rng, X = np.random.default_rng(0), sample(50, 9)[0].toarray()
    weights, curvature, y = rng.random((3, 50))
    design = make_design(form(X), weights, intercept, None)
    A = np.c_[X - np.average(X, 0, weights), np.ones(50)] if intercept else X
    columns = np.array([4, A.shape[1] - 1, 0, 6, 2])
    np.testing.assert_allclose(as_array(design), A, atol=1e-14)
    np.testing.assert_allclose(design.partial_adjoint(y, columns), y @ A[:, columns])
    np.testing.assert_allclose(design.squares(curvature), curvature @ A**2)
    gram = A[:, columns].T @ (curvature[:, None] * A[:, columns])
    for known in 0, 3:
        np.testing.assert_allclose(design.gram(columns, known, curvature), gram[:, known:])


@each_form
@with_and_without_intercept
def test_the_gram_matrix_of_several_classes(form, intercept):
    rng, X = np.random.default_rng(0), sample(30, 4)[0].toarray()
    design = ClassDesign(make_design(form(X), None, intercept, None), rng.random((3, 30)))
    weights, A = rng.random((3, 30)), as_array(design)
    spread = np.vstack([np.diag(row) for row in weights])
    hessian = np.diag(weights.ravel()) - spread / weights.sum(0) @ spread.T
    columns = rng.permutation(A.shape[1])[:9]
    expected = A[:, columns].T @ hessian @ A[:, columns]
    np.testing.assert_allclose(design.gram(columns, 0, weights.ravel()), expected, atol=1e-12)
    np.testing.assert_allclose(design.squared_norms, design.weights @ A**2)


@each_form
@with_and_without_intercept
def test_a_compressed_task_has_the_same_loss(form, intercept):
    rng, (X, y) = np.random.default_rng(0), sample(400, 6, density=0.8)
    X = X.toarray() * np.logspace(-3, 3, 6)
    X[:, 2], X[:, 4] = X[:, 1], 7
    design = make_design(form(X), rng.choice([0, 1, 2.5], 400), intercept, None)
    small = compressed(task := objectives.elastic_net(design, y, 0.1, 1.0))
    assert small.design.height <= 8
    x = design.by_column(rng.normal(size=6) / np.logspace(-3, 3, 6))
    losses = [each.loss.terms(each.design.apply(x)).sum() for each in (task, small)]
    assert losses[0] == pytest.approx(losses[1], rel=1e-12)


def test_blas_gets_its_threads_back_after_the_last_user():
    def threads():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    with threadpool_limits(2, "blas"):
        before, first, second = threads(), one_blas_thread(), one_blas_thread()
        first.__enter__()
        with second:
            first.__exit__(None, None, None)
            assert 1 in threads()
        assert threads() == before


def test_a_gram_matrix_that_underflows_is_still_factorised():
    (factor := Cholesky()).append(np.array([[1e-320, 2e-320], [2e-320, 1e-320]]))
    right = np.array([1e-300, -1e-300])
    assert 0 < factor.solve(right) @ right < np.inf
