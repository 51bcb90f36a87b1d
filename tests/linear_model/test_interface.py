import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse
from sklearn import exceptions
from sklearn.base import clone
from sklearn.datasets import load_iris
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MaxAbsScaler
from sklearn.utils.estimator_checks import check_estimator

from tests.regression_reference import sample
from torchpdhg import ConvergenceWarning
from torchpdhg.linear_model import (
    ElasticNet,
    ElasticNetCV,
    GroupLasso,
    Lasso,
    LassoCV,
    LogisticRegression,
    QuantileRegressor,
    Ridge,
    SparseSVC,
)


def repeated_entries(X):
    X = sparse.csr_array(X)
    return sparse.csr_array((X.data.repeat(2) / 2, X.indices.repeat(2), 2 * X.indptr), X.shape)


def wide_indices(X):
    X = sparse.csc_array(X)
    X.indices, X.indptr = X.indices.astype(np.int64), X.indptr.astype(np.int64)
    return X


FORMS = {
    "list": np.ndarray.tolist,
    "fortran": np.asfortranarray,
    "integers": lambda X: sparse.csr_array(X.astype(np.int8)),
    "float32": lambda X: sparse.csr_array(X.astype(np.float32)),
    "repeated entries": repeated_entries,
    "wide indices": wide_indices,
    **{name: getattr(sparse, f"{name}_matrix") for name in ("coo", "csc", "lil", "dok", "bsr")},
    "frame": pd.DataFrame,
    "sparse frame": lambda X: pd.DataFrame(X).astype(pd.SparseDtype(float, 0.0)),
    "tensor": lambda X: torch.tensor(X, dtype=torch.bfloat16, requires_grad=True),
    "coo tensor": lambda X: torch.tensor(X).to_sparse(),
    "csr tensor": lambda X: torch.tensor(X).float().to_sparse_csr(),
    "csc tensor": lambda X: torch.tensor(X).to_sparse_csc(),
}


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize(
    "model",
    [
        *(kind() for kind in (SparseSVC, Lasso, ElasticNet, Ridge, QuantileRegressor)),
        *(
            LogisticRegression(),
            GroupLasso(2),
            LassoCV(alphas=4, cv=3),
            ElasticNetCV(alphas=3, cv=3),
        ),
    ],
    ids=repr,
)
def test_scikit_learns_checks(model):
    check_estimator(model)


@pytest.mark.filterwarnings("ignore:Sparse CS. tensor support")
@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_input_gives_the_same_model(form):
    X, y = sample(60, 6)
    X = X.toarray().round()
    expected, given = Lasso(0.05).fit(X, y), FORMS[form](X)
    labels = torch.from_numpy(y) if "tensor" in form else y
    model = Lasso(0.05).fit(given, labels)
    np.testing.assert_allclose(model.predict(given), expected.predict(X), atol=1e-9)
    assert model.score(given, labels) == pytest.approx(expected.score(X, y))


@pytest.mark.parametrize("form", ["csr", "csc"])
def test_hashed_features_leave_most_columns_empty(form):
    X, y = sample(60, 6)
    wide = sparse.csr_array((X.data, 1000 * X.indices + 7, X.indptr), (60, 6000)).asformat(form)
    model = Lasso(0.05, warm_start=True).fit(wide, y)
    np.testing.assert_allclose(model.coef_[7::1000], Lasso(0.05).fit(X, y).coef_)
    assert np.count_nonzero(model.coef_) == np.count_nonzero(model.coef_[7::1000])
    assert model.fit(wide, y).n_iter_ == 0


def test_inputs_are_not_modified():
    X, y = sample(60, 6)
    X = repeated_entries(X)
    before = [array.copy() for array in (X.data, X.indices, y)]
    QuantileRegressor(alpha=0.01).fit(X, y)
    for old, new in zip(before, (X.data, X.indices, y), strict=True):
        np.testing.assert_array_equal(old, new)


@pytest.mark.parametrize("labels", [("no", "yes"), (False, True), (2, 7), (0.5, 1.5)])
def test_any_two_labels(labels):
    X, signs = sample(labels=True)
    y = np.array(labels)[(signs > 0).astype(int)]
    model, plain = SparseSVC().fit(X, y), SparseSVC().fit(X, signs)
    np.testing.assert_array_equal(model.predict(X) == labels[1], plain.predict(X) > 0)
    assert model.score(X, y) == plain.score(X, signs) > 0.8


def test_more_classes_are_each_fitted_against_the_rest():
    X, y = load_iris(return_X_y=True)
    model = SparseSVC().fit(X, y)
    for label in range(3):
        alone = SparseSVC().fit(X, y == label)
        np.testing.assert_array_equal(model.coef_[label], alone.coef_[0])
    assert model.score(X, y) > 0.9


def test_class_weights_are_sample_weights():
    X, y = sample()
    y = y > np.quantile(y, 0.8)
    weighted = SparseSVC().fit(X, y, np.where(y, 2.5, 0.625))
    for class_weight in "balanced", {True: 2.5, False: 0.625}:
        model = SparseSVC(class_weight=class_weight).fit(X, y)
        assert model.objective_ == pytest.approx(weighted.objective_)


def test_in_a_pipeline_a_grid_search_and_a_pickle():
    X, y = sample(labels=True)
    grid = {"sparsesvc__alpha": [1e4, 1.0]}
    search = GridSearchCV(make_pipeline(MaxAbsScaler(), SparseSVC()), grid, cv=3).fit(X, y)
    assert search.best_params_ == {"sparsesvc__alpha": 1.0}
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(search)).predict(X), search.predict(X))


@pytest.mark.parametrize("kind", [Lasso, Ridge, QuantileRegressor])
def test_a_warm_start_resumes_and_a_cold_one_does_not(kind):
    X, y = sample()
    warm, cold = (kind(alpha=0.01, warm_start=flag).fit(X, y + 7) for flag in (True, False))
    first = cold.n_iter_
    assert warm.fit(X, y + 7).n_iter_ == 0 < first == cold.fit(X, y + 7).n_iter_
    for other in X[:50], X[:50, :3]:
        expected = cold.fit(other, y[:50]).objective_
        assert warm.fit(other, y[:50]).objective_ == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("kind", [SparseSVC, Lasso, ElasticNet, QuantileRegressor])
def test_a_path_starts_at_zero_and_equals_separate_fits(kind):
    X, y = sample(101, 8, labels=kind is SparseSVC)
    model = kind(tol=1e-9)
    path = model.path(X, y, 5)
    assert not hasattr(model, "coef_")
    assert not path.coefs[0].any()
    assert path.coefs[2].any()
    assert path.dual_gaps.max() <= 1e-9
    alone = kind(alpha=path.alphas[3], tol=1e-9).fit(X, y)
    np.testing.assert_allclose(path.coefs[3], alone.coef_, atol=1e-5)


def test_a_ridge_path_needs_its_alphas():
    X, y = sample()
    assert Ridge().path(X, y, [10, 1]).coefs.shape == (2, 20)
    with pytest.raises(ValueError, match="pass a list"):
        Ridge().path(X, y)


@pytest.mark.parametrize("category", [ConvergenceWarning, exceptions.ConvergenceWarning])
def test_stopping_short_warns(category):
    with pytest.warns(category, match="raise max_iter"):
        model = SparseSVC(max_iter=3).fit(*sample(labels=True))
    assert model.n_iter_ == 3
    assert model.tol < model.dual_gap_ <= 1


@pytest.mark.parametrize("kind", [SparseSVC, Lasso])
def test_a_tolerance_of_zero_runs_on_without_a_warning(kind):
    X, y = sample(100, 300, labels=True)
    assert kind(alpha=0.01, tol=0, max_iter=7).fit(X, y).n_iter_ == 7


def test_a_warm_start_may_drop_the_intercept():
    X, y = sample()
    model = Lasso(0.1, warm_start=True).fit(X, y + 7).set_params(fit_intercept=False)
    assert model.fit(X, y).objective_ == pytest.approx(clone(model).fit(X, y).objective_)


def test_sparse_targets_are_dense_ones():
    X, y = sample()
    expected = Ridge().fit(X, y[:, None]).coef_
    np.testing.assert_array_equal(Ridge().fit(X, sparse.csr_array(y[:, None])).coef_, expected)


def test_verbose_shows_a_bar(capsys):
    SparseSVC(verbose=True).fit(*sample(labels=True))
    assert "%|" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("model", "X", "y", "message"),
    [
        (Lasso(), [[1], [np.nan]], [0, 1], "NaN"),
        (Lasso(), [[1], [2]], [0, np.nan], "NaN"),
        (Lasso(), [[1], [2]], [0, 1, 2], "inconsistent numbers of samples"),
        (SparseSVC(), [[1], [2]], [1, 1], "one class"),
        (SparseSVC(class_weight={0: -1}), [[1], [2]], [0, 1], "class_weight"),
        (Lasso(-1), [[1], [2]], [0, 1], "alpha"),
        (Lasso(tol=-1), [[1], [2]], [0, 1], "tol"),
        (Lasso(max_iter=0), [[1], [2]], [0, 1], "max_iter"),
        (Lasso(device="nowhere"), [[1], [2]], [0, 1], "device"),
        (ElasticNet(l1_ratio=2), [[1], [2]], [0, 1], "l1_ratio"),
        (QuantileRegressor(quantile=1), [[1], [2]], [0, 1], "quantile"),
    ],
)
def test_bad_input_is_named(model, X, y, message):
    with pytest.raises(ValueError, match=message):
        model.fit(X, y)
