"""The penalties, the cross-validation and the plot of `fit`, and probabilities."""

import contextlib
import json
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from sklearn import linear_model as theirs
from sklearn.datasets import dump_svmlight_file
from sklearn.model_selection import KFold, StratifiedKFold, validation_curve

from tests.distributed.launch import launch
from tests.distributed.launch import pytestmark as needs_linux
from torchpdhg.cli import main
from torchpdhg.io import load_model

NAMES = ["age", "a,b", "_city 1", "_city 2", "$x_$"]
RNG = np.random.default_rng(0)
X = RNG.normal(size=(60, 5))
X = X[np.argsort(X[:, 0])]  # as files often are
Y = X @ [2, -1, 0, 0, 0.5] + 0.5 * RNG.normal(size=60)
CLASSES = np.array(["=low", "mid", "top, too"])[np.digitize(Y, [-1, 1])]
SHUFFLED = dict(shuffle=True, random_state=0)


def write(y, X=X):
    frame = pd.DataFrame(X, columns=NAMES)
    frame.insert(0, "y", y)
    frame.to_csv("d.csv", index=False)


@pytest.fixture
def fit(command):
    def run(flags, *more, y=Y, X=X):
        write(y, X)
        status, out, err = command(f"fit d.csv --target y -o m --json --model {flags}", *more)
        assert status == 0
        assert "warning" not in err
        return load_model("m"), json.loads(out)

    return run


@pytest.mark.parametrize("flags", ["--C 0.5", "--alpha 2"])
def test_logistic_probabilities(fit, command, flags):
    _, record = fit(f"logistic {flags} --tol 1e-12", y=CLASSES)
    assert (record["alpha"], type(record["iterations"])) == (2, int)
    assert "accuracy" in command("predict m d.csv --probabilities -o p.tsv")[1]
    table = pd.read_csv("p.tsv", sep="\t")
    assert list(table) == ["'=low", "mid", "top, too"]
    expected = theirs.LogisticRegression(C=0.5, tol=1e-10).fit(X, CLASSES).predict_proba(X)
    np.testing.assert_allclose(table, expected, atol=1e-5)
    out = command("predict m d.csv --probabilities --raw-labels")[1]
    assert out.startswith('=low,mid,"top, too"\n')


def test_only_a_logistic_model_has_probabilities(fit, command):
    fit("ridge")
    assert command("predict m d.csv --probabilities")[:2] == (2, "")


def test_positive(fit):
    expected = theirs.Lasso(0.1, positive=True, tol=1e-12).fit(X, Y).coef_
    np.testing.assert_allclose(fit("lasso --alpha 0.1 --positive")[0].coef_, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("columns", "features"),
    [("AGE", [0]), ("a,b", [1]), ("_city*", [2, 3]), ("2,-1", [0, 4]), ("1-3,$x_$", [0, 1, 4])],
)
def test_unpenalised_columns_are_fitted_by_least_squares(fit, columns, features):
    model, _ = fit("lasso --alpha 100 --unpenalized", columns)
    expected = np.zeros(5)
    expected[features] = theirs.LinearRegression().fit(X[:, features], Y).coef_
    np.testing.assert_allclose(model.coef_, expected, atol=1e-6)


@pytest.mark.parametrize("base", [0, 1])
def test_libsvm_features_go_by_their_indices(command, base):
    dump_svmlight_file(X, Y, "d", zero_based=not base)
    assert command("fit d -o m --model ridge --penalty-factor 1-2=3 --unpenalized 4")[0] == 0
    assert load_model("m").penalty_factor.tolist() == [1, 3, 3, 1, 0, 1][base : base + 5]


def test_groups(fit):
    model, _ = fit("group-lasso --alpha 0.2 --group _city* --group age,6 --penalty-factor 4-5=2")
    assert (model.groups.tolist(), model.penalty_factor.tolist()) == ([0, 1, 2, 2, 0], [1, 1, 2])
    assert (model.coef_ != 0).tolist() == [True, True, False, False, True]
    assert fit("group-lasso --group-size 2")[0].groups == 2


def test_cv_is_scikit_learns_on_shuffled_folds(fit):
    model, record = fit("lasso --cv")
    expected = theirs.LassoCV(alphas=record["alphas"], cv=KFold(5, **SHUFFLED), tol=1e-12).fit(X, Y)
    np.testing.assert_allclose(record["validation_errors"], expected.mse_path_.mean(1), rtol=1e-4)
    assert (model.alpha, record["alpha"], record["folds"]) == (expected.alpha_, expected.alpha_, 5)
    np.testing.assert_allclose(model.coef_, expected.coef_, atol=1e-6)


@pytest.mark.parametrize(
    ("flags", "peer", "y", "scoring"),
    [
        ("ridge", theirs.Ridge(), Y, "neg_mean_squared_error"),
        ("quantile", theirs.QuantileRegressor(), Y, "neg_mean_absolute_error"),
        (
            "logistic",
            theirs.LogisticRegression(tol=1e-10, solver="newton-cg"),
            CLASSES,
            "neg_log_loss",
        ),
    ],
    ids=["ridge", "quantile", "logistic"],
)
def test_each_model_is_validated_by_its_own_loss(fit, flags, peer, y, scoring):
    # Four folds leave an odd number of rows, whose median is unique.
    _, record = fit(f"{flags} --cv 4 --alphas 0.11,0.011,3.1 --tol 1e-10", y=y)
    alphas, logistic = np.array(record["alphas"]), flags == "logistic"
    grid = dict(param_name="C" if logistic else "alpha", param_range=alphas ** (1 - 2 * logistic))
    cv = (StratifiedKFold if logistic else KFold)(4, **SHUFFLED)
    errors = -validation_curve(peer, X, y, cv=cv, scoring=scoring, **grid)[1].mean(1)
    errors /= 1 + (flags == "quantile")
    np.testing.assert_allclose(record["validation_errors"], errors, rtol=1e-3)
    assert record["alpha"] == alphas[errors.argmin()]


@pytest.mark.parametrize("flags", ["lasso", "ridge", "elastic-net --l1-ratio 0"])
def test_the_range_reaches_features_in_small_units(fit, flags):
    assert fit(f"{flags} --cv 2", X=X * [1e4, 1, 1, 1, 1])[1]["rmse"] < 0.6


def test_the_range_grows_while_the_error_falls(command):
    write(X @ [2, -1, 0, 0, 0.5])
    line = "fit d.csv --target y -o m --json --model lasso --cv 2"
    assert json.loads(command(line)[1])["rmse"] < 1e-5
    assert "smallest alpha did best" in command(f"{line} --alphas 1,0.1")[2]


@pytest.mark.parametrize("flags", ["--cv 2 --alphas 9,0.3,0.001", "--C 1 --alphas 1"])
def test_the_plot_keeps_names_as_text(fit, flags):
    fit(f"logistic --plot p.svg {flags}", y=Y > 0)
    texts = {"".join(element.itertext()) for element in ElementTree.parse("p.svg").iter()}
    assert texts >= set(NAMES)
    assert ("mean of 2 folds" in texts) == ("--cv" in flags)


@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [
        ("lasso --C 1", 2, "--model logistic"),
        ("logistic --positive", 2, "--model lasso or"),
        ("lasso --cv --alpha 1", 2, "not allowed with"),
        ("lasso --cv 1", 2, "2 or more"),
        ("lasso --cv 61", 1, "60 samples, too few"),
        ("svm --cv", 1, "class 7 has one sample"),
        ("lasso --alphas 1,2", 2, "belongs to --cv"),
        ("lasso --unpenalized y", 2, "'y' is no feature"),
        ("lasso --unpenalized 5-7", 2, "is no feature"),
        ("lasso --unpenalized * --cv", 2, "nothing to choose"),
        ("lasso --penalty-factor age", 2, "age=0.5"),
        ("group-lasso", 2, "needs --group"),
        ("group-lasso --group 2-3 --group age", 2, "age is in two groups"),
        ("group-lasso --group-size 2 --unpenalized age", 2, "same penalty factor"),
        ("lasso --plot p.gif", 2, ".png"),
        ("lasso --plot p.png -o p.png", 2, "of its own"),
        ("lasso --plot no/p.png", 1, "no folder"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_written(command, flags, status, message):
    write(np.r_[7, np.arange(59) % 2])
    actual, _, err = command(f"fit d.csv --target y -o m --model {flags}")
    assert (actual, [path.name for path in Path().iterdir()]) == (status, ["d.csv"])
    assert message in err


def validate_on_a_rank(folder, line):
    with contextlib.chdir(folder), Path("log").open("a") as log, contextlib.redirect_stdout(log):
        return main(line.split())


@needs_linux
@pytest.mark.parametrize("data", ["d.csv --target y --model logistic", "d --model lasso"])
def test_ranks_validate_on_the_same_folds(command, tmp_path, data):
    write(Y > 0)
    dump_svmlight_file(X, Y, "d")
    line = f"fit {data} -o m --cv 2 --alphas 3,0.3 --tol 1e-9 --json"
    assert launch(2, validate_on_a_rank, tmp_path, line) == [0, 0]
    shared, alone = json.loads(Path("log").read_text()), json.loads(command(line)[1])
    assert shared["validation_errors"] == pytest.approx(alone["validation_errors"], rel=1e-3)
    assert shared["objective"] == pytest.approx(alone["objective"])
