import contextlib
import json

import numpy as np
import pandas as pd
import pytest

from tests.distributed.launch import launch, pytestmark  # noqa: F401
from tests.regression_reference import optimum
from torchpdhg.cli import main
from torchpdhg.io import load_model


def fit_aloud(folder):
    with (folder / "said").open("a") as log, contextlib.redirect_stdout(log):
        flags = ["--target", "y", "--alpha", "0.3", "--json", "-o", f"{folder}/m"]
        return main(["fit", f"{folder}/data.csv", *flags])


def test_the_ranks_share_a_table_of_which_each_has_one_class(tmp_path):
    signs = np.resize([-1.0, 1.0], 21)
    X = np.random.default_rng(0).normal(size=(21, 2)) + signs[:, None]
    frame = pd.DataFrame(X, columns=["a", "b"])
    labels = np.where(signs > 0, "bee", "1")
    frame.assign(y=labels).to_csv(tmp_path / "data.csv", sep=";", decimal=",")
    assert launch(2, fit_aloud, tmp_path) == [0, 0]
    record, model = json.loads((tmp_path / "said").read_text()), load_model(tmp_path / "m")
    assert (record["samples"], model.classes_.tolist()) == (21, ["1", "bee"])
    assert record["objective"] == pytest.approx(optimum(model, X, signs), rel=1e-4)
    assert record["accuracy"] == model.score(frame, labels)
