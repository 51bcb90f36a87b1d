import json
from pathlib import Path

import numpy as np
import pytest
from sklearn.datasets import dump_svmlight_file

from tests.regression_reference import optimum, sample
from torchpdhg.cli import main
from torchpdhg.io import load_model, read_libsvm, save_model
from torchpdhg.linear_model import Ridge


@pytest.fixture
def command(capsys):
    def run(line, *more):
        status = main([*line.split(), *map(str, more)])
        return status, *capsys.readouterr()

    return run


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
