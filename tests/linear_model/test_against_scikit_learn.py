"""The attributes and methods that a user of scikit-learn expects, with its values."""

import numpy as np
import pytest
import sklearn
from scipy import sparse
from sklearn import linear_model as theirs
from sklearn.model_selection import GroupKFold
from sklearn.pipeline import make_pipeline

from torchpdhg import ConvergenceWarning
from torchpdhg.linear_model import ElasticNetCV, GroupLasso, Lasso, LassoCV, LogisticRegression

RNG = np.random.default_rng(0)
X = RNG.normal(size=(45, 6)) + 1
Y = X @ [1, -3, 0, 0, 0.5, 0] + RNG.normal(size=45)
WEIGHTS = RNG.integers(0, 4, 45).astype(float)
LABELS = {2: Y > -1, 3: np.array(list("abc"))[np.digitize(Y, [-4, 1])]}


@pytest.mark.skipif(
    "n_alphas" in theirs.LassoCV().get_params(), reason="its grid ignored `positive`"
)
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(
    ("kind", "options", "weights"),
    [
        (LassoCV, {}, None),
        (LassoCV, {}, WEIGHTS),
        (LassoCV, dict(positive=True), WEIGHTS),
        (LassoCV, dict(fit_intercept=False, n_jobs=2), None),
        (ElasticNetCV, dict(l1_ratio=[0.3, 0.9]), WEIGHTS),
        (ElasticNetCV, dict(l1_ratio=[0, 1], alphas=[0.1, 1]), None),
    ],
)
def test_cross_validation(kind, options, weights, form):
    options = dict(alphas=6, cv=3, tol=1e-12, max_iter=10**5) | options
    model = kind(**options).fit(form(X), Y, weights)
    expected = getattr(theirs, kind.__name__)(**options).fit(X, Y, weights)
    for name in "alphas_", "alpha_", "mse_path_", "coef_", "intercept_":
        actual = getattr(model, name)
        assert np.shape(actual) == np.shape(getattr(expected, name))
        np.testing.assert_allclose(actual, getattr(expected, name), rtol=1e-5, atol=1e-8)
    assert getattr(model, "l1_ratio_", None) == getattr(expected, "l1_ratio_", None)


def test_groups_reach_the_splitter_with_and_without_routing():
    groups, options = np.arange(45) % 4, dict(alphas=[1, 0.1], tol=1e-12)
    folds = list(GroupKFold(2).split(X, Y, groups))
    expected = theirs.LassoCV(cv=folds, **options).fit(X, Y).mse_path_
    direct, piped = (LassoCV(cv=GroupKFold(2), **options) for _ in range(2))
    direct.fit(X, Y, groups=groups)
    with sklearn.config_context(enable_metadata_routing=True):
        make_pipeline(piped).fit(X, Y, groups=groups)
    np.testing.assert_allclose([direct.mse_path_, piped.mse_path_], [expected] * 2, rtol=1e-6)


@pytest.mark.parametrize("classes", LABELS)
@pytest.mark.parametrize("class_weight", [None, "balanced", "dict"])
def test_probabilities_with_weights(classes, class_weight):
    y = LABELS[classes]
    options = dict(C=0.3, class_weight={y[0]: 3} if class_weight == "dict" else class_weight)
    model = LogisticRegression(tol=1e-12, **options).fit(X, y, WEIGHTS)
    expected = theirs.LogisticRegression(tol=1e-10, solver="newton-cg", **options).fit(
        X, y, WEIGHTS
    )
    for method in "predict_proba", "predict_log_proba", "decision_function":
        np.testing.assert_allclose(
            getattr(model, method)(X), getattr(expected, method)(X), atol=1e-4
        )
    for name in "coef_", "intercept_", "n_iter_", "classes_":
        assert getattr(model, name).shape == getattr(expected, name).shape


def test_sparse_coefficients_predict_and_resume_alike():
    model = LogisticRegression(l1_ratio=1, warm_start=True).fit(X, LABELS[3])
    dense, expected = model.coef_, model.predict_proba(X)
    assert model.sparsify().coef_.nnz == np.count_nonzero(dense) < dense.size
    np.testing.assert_allclose(model.predict_proba(sparse.csr_array(X)), expected)
    np.testing.assert_array_equal(model.densify().coef_, dense)
    assert model.sparsify().fit(X, LABELS[3]).n_iter_ == [0]
    lasso = Lasso().fit(X, Y)
    np.testing.assert_array_equal(lasso.sparse_coef_.toarray(), [lasso.coef_])


def test_a_warm_start_from_the_users_own_integers():
    model = Lasso(0.1, warm_start=True, tol=1e-12)
    model.coef_ = np.arange(6)
    expected = theirs.Lasso(0.1, tol=1e-12).fit(X, Y).coef_
    np.testing.assert_allclose(model.fit(X, Y).coef_, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("penalty", "ignored", "same"),
    [(None, dict(C=0.01), dict(C=np.inf)), ("l1", dict(l1_ratio=0.5), dict(l1_ratio=1))],
)
def test_the_older_penalty_says_what_it_overrides(penalty, ignored, same):
    y = np.arange(45) % 2
    with pytest.warns(UserWarning, match=f"overrides {next(iter(ignored))}"):
        model = LogisticRegression(penalty=penalty, **ignored).fit(X, y)
    np.testing.assert_array_equal(model.coef_, LogisticRegression(**same).fit(X, y).coef_)


def test_paths():
    alphas, coefficients, _ = theirs.lasso_path(X, Y, alphas=[1, 0.3, 0.01], tol=1e-12)
    for kind in Lasso, GroupLasso:
        path = kind(fit_intercept=False, tol=1e-12).path(X, Y, alphas)
        np.testing.assert_allclose(path.coefs, coefficients.T, atol=1e-5)
    path = LogisticRegression(tol=1e-12).path(X, LABELS[3], [10, 2])
    expected = theirs.LogisticRegression(C=0.5, tol=1e-10, solver="newton-cg").fit(X, LABELS[3])
    np.testing.assert_allclose(path.coefs[1], expected.coef_, atol=1e-4)
    assert path.n_iters.shape == (2,)


def test_a_fold_that_stops_short_warns_and_progress_counts_fits(capsys):
    model = LassoCV(alphas=[0.1, 0.01], cv=3, max_iter=1, tol=1e-12, verbose=True)
    with pytest.warns(ConvergenceWarning) as caught:
        model.fit(X, Y)
    assert "a fit to a fold stopped" in str(caught[0].message)
    assert "0/6" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (LogisticRegression(0), "C must"),
        (LogisticRegression(l1_ratio=2), "l1_ratio"),
        (LogisticRegression(penalty="l3"), "penalty"),
        (LogisticRegression(penalty_factor=[1]), "6 columns"),
        (Lasso(penalty_factor=[-1] * 6), "zero or more"),
        (GroupLasso([[0, 1], [1, 2]]), "exactly once"),
        (GroupLasso(2, penalty_factor=[1] * 6), "3 groups"),
        (LassoCV(alphas=0), "alphas"),
        (LassoCV(alphas=[1, -1]), r"alphas\[1\]"),
        (LassoCV(eps=0), "eps"),
        (LassoCV(cv=46), "n_splits"),
        (LassoCV(cv=[]), "no fold"),
        (ElasticNetCV(l1_ratio=0), "list of alphas"),
        (ElasticNetCV(l1_ratio=[]), "l1_ratio"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_parameters_are_named(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(X, LABELS[2])
