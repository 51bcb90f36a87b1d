import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sklearn.linear_model
from sklearn.datasets import dump_svmlight_file

from tests.regression_reference import optimum, sample
from torchpdhg.io import load_model, read_libsvm, save_model
from torchpdhg.linear_model import Ridge


@pytest.mark.parametrize(
    "flags", ["svm", "lasso", "elastic-net --l1-ratio 0.2", "ridge", "quantile --quantile 0.7"]
)
def test_each_model_is_fitted_saved_and_applied(command, flags):
    X, y = sample(60, 5, labels=flags == "svm")
    dump_svmlight_file(X.toarray(), y, "data", zero_based=False)
    status, out, err = command(f"fit data -o m --alpha 0.05 --json --model {flags}")
    model, record = load_model("m"), json.loads(out)
    assert (status, err, record["converged"]) == (0, "", True)
    assert record["objective"] == pytest.approx(optimum(model, X, y), rel=1e-4)

    status, out, err = command("predict m data")
    np.testing.assert_allclose(np.array(out.split(), float), model.predict(X), atol=1e-12)
    assert "60 samples" in err
    score = json.loads(command("predict m data --json -o out")[1])
    assert Path("out").read_text() == out
    assert score.get("accuracy", score.get("r2")) == pytest.approx(model.score(X, y))


def test_the_training_files_index_base_holds_for_the_test_file(command):
    Path("train").write_text("3 0:1\n7 1:1\n")
    Path("test").write_text("7 1:1\n7 1:1 5:1\n")
    assert command("fit train -o m --alpha 0.1 -q") == (0, "", "")
    _, out, err = command("predict m test")
    assert out == "7\n7\n"
    assert "ignored 1 entries" in err
    assert "accuracy 100.00%" in err


@pytest.mark.parametrize("zero_based", [False, True])
def test_a_model_from_python_leaves_the_base_to_the_file(command, zero_based):
    X, y = sample(60, 5, labels=False)
    dump_svmlight_file(X.toarray(), y, "data", zero_based=zero_based)
    model = Ridge().fit(*read_libsvm("data"))
    save_model("m", model)
    _, out, err = command("predict m data")
    np.testing.assert_allclose(np.array(out.split(), float), model.predict(X), atol=1e-12)
    assert f"start at index {1 - zero_based}" in err


def test_a_test_file_with_more_columns(command, shared_data):
    command("fit -o m", shared_data / "libsvm" / "a1a")
    out = command("predict --json m", shared_data / "libsvm" / "a1a.t")[1]
    assert json.loads(out)["accuracy"] > 0.83


@pytest.mark.parametrize(
    ("text", "line", "status", "message"),
    [
        ("1 1:1\n1 1:2\n", "fit data -o m", 1, "one class"),
        ("1 1:1\n0 2:1 2:3\n", "fit data -o m", 1, "line 2"),
        (".1 1:1\n.2 1:2\n.3 1:3\n", "fit data -o m", 1, "another --model"),
        ("1 1:1\n", "fit absent -o m", 1, "cannot open absent"),
        ("1 1:1\n", "fit data -o data", 2, "overwrite"),
        ("1 1:1\n", "fit data -o no/m", 1, "no folder"),
        ("1 1:1\n", "fit data -o m --quantile 0.5", 2, "--model quantile"),
        ("1 1:1\n", "predict data data", 1, "not a torchpdhg model"),
        ("1 1:1\n", "fit data -o m --target y", 2, "is LIBSVM text"),
        ("a,y\n1,2\n", "fit data -o m", 1, "needs --target"),
        ("a,w,y\n1,-1,2\n", "fit data -o m --target y --sample-weight w", 1, "negative"),
        ("1 1:1\n", "predict m data -o m", 2, "overwrite"),
    ],
)
def test_a_mistake_gets_one_line_and_loses_nothing(command, text, line, status, message):
    Path("data").write_text(text)
    Path("m").write_text("old")
    actual, out, err = command(line)
    assert (actual, out, err.count("\n")) == (status, "", 1)
    assert message in err
    assert (Path("m").read_text(), Path("data").read_text()) == ("old", text)


def test_a_table_is_fitted_with_its_weights_and_predicted_by_name(command):
    X, y = sample(60, 3, labels=False)
    frame = pd.DataFrame(X.toarray(), columns=list("abc")).assign(y=y, w=np.arange(60) % 3, id="x")
    frame.to_csv("train.csv", sep=";", decimal=",", encoding="utf-16", index=False)
    line = "fit train.csv -o m --model ridge --tol 1e-12 --target y --ignore id --sample-weight w"
    assert command(line)[::2] == (0, "")
    expected = sklearn.linear_model.Ridge().fit(frame[list("abc")], y, frame.w)
    model = load_model("m")
    assert (model.feature_names_in_.tolist(), model.target_name_) == (list("abc"), "y")
    np.testing.assert_allclose(model.coef_, expected.coef_, atol=1e-5)
    assert json.loads(np.load("m")["header"].tobytes())["version"] == 2

    frame[["c", "id", "a", "b"]].to_parquet("new")
    status, out, err = command("predict m new")
    assert (status, err) == (0, "")
    predicted = expected.predict(frame[list("abc")])
    np.testing.assert_allclose(np.array(out.split(), float), predicted, atol=1e-4)
    score = json.loads(command("predict m train.csv --json")[1])["r2"]
    assert score == pytest.approx(expected.score(frame[list("abc")], y), abs=1e-5)


def test_text_labels_come_back_as_text(command):
    Path("data").write_text("a,b,c,y\n1,0,0,007\n0,1,0,=1+1\n0,0,1,nö\n", "utf-8")
    assert command("fit data -o m --target y --alpha 0.1 -q") == (0, "", "")
    assert "accuracy 100.00%" in command("predict m data -o out.csv")[1]
    assert Path("out.csv").read_text("utf-8") == "\ufeff'007\n'=1+1\nnö\n"
    assert command("predict m data --raw-labels")[1] == "007\n=1+1\nnö\n"


def test_a_table_without_names_is_matched_by_order(command):
    Path("train.csv").write_text("3,1,0\n7,0,1\n")
    Path("new.csv").write_text("0,1\n1,0\n")
    assert command("fit train.csv -o m --no-header --target 1 --alpha 0.1 -q") == (0, "", "")
    assert command("predict m new.csv --no-header") == (0, "7\n3\n", "")
    assert "--no-header" in command("predict m new.csv")[2]
