"""Every release must read the model files and checkpoints of format version 1."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from tests.reference import denoising_optimum
from tests.regression_reference import optimum
from tests.stored import cases
from torchpdhg.io import load_model

V1 = Path(__file__).with_name("v1")
# name: (the objective, the predictions for the first three rows)
KNOWN = {
    "svm": (20.037926, ["007", "ant", "bee"]),
    "lasso": (0.031075405, [-0.2317823, 1.0188470, 0.2301252]),
    "elastic_net": (0.053124335, np.outer([-0.1705970, 0.9936884, 0.2547043], [1, -1])),
    "ridge": (2.2280086, [-0.1912533, 0.9788634, 0.2080258]),
    "quantile": (0.050771436, [-0.3179387, 0.9474474, 0.1848324]),
}


@pytest.mark.parametrize("name", KNOWN)
def test_a_model_predicts_what_it_did(name):
    model, (objective, predictions) = load_model(V1 / f"{name}.model"), KNOWN[name]
    expected = cases.MODELS[name][0]
    assert (type(model), model.alpha, model.index_base_) == (type(expected), expected.alpha, 0)
    assert model.feature_names_in_.tolist() == ["a", "b", "ç"]
    assert model.objective_ == pytest.approx(objective)
    assert model.predict(cases.X[:3]) == pytest.approx(np.array(predictions), abs=1e-7)


def test_denoising_resumes_from_its_point_and_reaches_the_optimum(tmp_path):
    result = cases.denoise(shutil.copy(V1 / "denoise.checkpoint", tmp_path))
    assert result.history.iterations[0] == cases.SAVED_AT
    assert result.history.objective[0].tolist() == pytest.approx([54.72410, 53.97485], rel=1e-5)
    best = denoising_optimum(cases.VOLUMES[0], "l1", lam=2.5, spacing=cases.SPACING)
    other = denoising_optimum(cases.VOLUMES[1] - 100, "l1", lam=2.5, spacing=cases.SPACING)
    assert result.objective.tolist() == pytest.approx([best, other], rel=1e-4)


def test_a_fit_resumes_from_its_point_and_reaches_the_optimum(tmp_path):
    path = shutil.copy(V1 / "fit.checkpoint", tmp_path)
    saved = cases.fit(path, max_iter=1)
    assert (saved.n_iter_, saved.objective_) == (cases.SAVED_AT, pytest.approx(6.9703265))
    model, signs = cases.fit(path), np.where(cases.LABELS == "ant", 1.0, -1.0)
    assert model.objective_ == pytest.approx(optimum(model, cases.X.to_numpy(), signs), rel=1e-4)


def test_what_is_written_has_the_keys_of_its_version(tmp_path):
    """A change of the keys needs a new version, or older releases would misread the files."""

    def keys(path):
        with path.open("rb") as file:
            first = np.load(file)
            arrays = set(first) if path.suffix == ".model" else None
            header = json.loads((first["header"] if arrays else first).tobytes())
        nested = {key: set(value) for key, value in header.items() if isinstance(value, dict)}
        return header["version"], set(header), nested, arrays

    cases.write(tmp_path / "new")
    written = {path.name: keys(path) for path in (tmp_path / "new").iterdir()}
    assert written == {path.name: keys(path) for path in V1.iterdir()}
