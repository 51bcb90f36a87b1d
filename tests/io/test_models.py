import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn import model_selection
from sklearn.exceptions import NotFittedError

from tests.regression_reference import sample
from torchpdhg.io import load_model, save_model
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

X, Y = sample(40, 4)
NAMES = np.array(["007", "nö"])[(Y > 0).astype(int)]


def write_archive(path, header, **arrays):
    with path.open("wb") as file:
        np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (Lasso(0.125), Y),
        (ElasticNet(0.1, l1_ratio=0.2), np.column_stack([Y, -Y])),
        (Ridge(fit_intercept=False), Y),
        (QuantileRegressor(quantile=0.3, alpha=0), Y),
        (SparseSVC(class_weight={0: 2.0}), np.arange(40) % 3),
        (SparseSVC(), NAMES),
        (SparseSVC(), NAMES.astype(object)),
        (Ridge(np.array([1.0, 2.0]), solver="svd"), np.column_stack([Y, -Y])),
        (Lasso(0.1, positive=True, penalty_factor=np.arange(4, dtype=np.float32)), Y),
        (LogisticRegression(np.inf, class_weight={0: 2.0}), np.arange(40) % 3),
        (LogisticRegression(penalty="l1", penalty_factor=(0, 1, 1, 2)), NAMES),
        (GroupLasso([range(2), np.array([3]), (2,)], 0.1), Y),
        (GroupLasso(np.array(list("abba"), object), 0.1), Y),
        (LassoCV(alphas=np.array([1, 0.1]), cv=[(np.arange(30), np.arange(30, 40))]), Y),
        (ElasticNetCV(l1_ratio=[0.5, 1], alphas=2, cv=2), Y),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_model_comes_back_whole(tmp_path, model, y):
    frame = pd.DataFrame(X.toarray(), columns=list("abcd"))
    save_model(tmp_path / "m", model.fit(frame, y), index_base=0)
    save_model(tmp_path / "again", load_model(tmp_path / "m"))
    loaded = load_model(tmp_path / "again")
    assert (type(loaded), loaded.index_base_) == (type(model), 0)
    assert repr(loaded.get_params()) == repr(model.get_params())
    for name in (name for name in vars(model) if name.endswith("_")):
        np.testing.assert_array_equal(getattr(loaded, name), getattr(model, name), strict=True)
    np.testing.assert_array_equal(loaded.predict(frame), model.predict(frame), strict=True)


def header_of(path):
    return json.loads(np.load(path)["header"].tobytes(), parse_constant=pytest.fail)


@pytest.mark.parametrize(
    "cv",
    [
        model_selection.KFold(2, shuffle=True, random_state=np.random.RandomState(1)),
        model_selection.RepeatedKFold(n_splits=2, n_repeats=2, random_state=3),
        model_selection.ShuffleSplit(2, test_size=0.3, random_state=0),
        model_selection.TimeSeriesSplit(2, gap=1),
        model_selection.PredefinedSplit(np.arange(40) % 2),
    ],
    ids=lambda cv: type(cv).__name__,
)
def test_a_splitter_splits_as_before(tmp_path, cv):
    save_model(tmp_path / "m", LassoCV(alphas=[0.1], cv=cv).fit(X, Y))
    np.testing.assert_equal(list(load_model(tmp_path / "m").cv.split(X)), list(cv.split(X)))


def test_tensors_series_and_sparse_coefficients_come_back_as_arrays(tmp_path):
    for factors in torch.arange(4.0), pd.Series(range(4)):
        model = LogisticRegression(np.float32(2), penalty_factor=factors).fit(X, NAMES)
        coefficients = model.coef_
        save_model(tmp_path / "m", model.sparsify())
        loaded = load_model(tmp_path / "m")
        assert (loaded.C, loaded.penalty_factor.tolist()) == (2, [0, 1, 2, 3])
        np.testing.assert_array_equal(loaded.coef_, coefficients, strict=True)


@pytest.mark.parametrize(
    ("model", "version"),
    [
        *((kind(), 1) for kind in (ElasticNet, QuantileRegressor, Ridge, SparseSVC)),
        (Lasso(random_state=np.random.RandomState(0), selection="random"), 2),
        (Lasso(positive=True), 2),
        (Ridge(penalty_factor=[0, 1, 1, 1]), 2),
        (LogisticRegression(np.inf), 2),
    ],
)
def test_the_version_is_the_first_that_can_hold_the_model(tmp_path, model, version):
    save_model(tmp_path / "m", model.fit(X, np.arange(40) % 2))
    header = header_of(tmp_path / "m")
    assert header["version"] == version
    if version == 1:
        names = json.loads((Path(__file__).parents[1] / "release/0.1.0.json").read_bytes())["names"]
        released = names[f"torchpdhg.linear_model.{header['model']}"]["arguments"]
        assert set(header["parameters"]) == set(released)


def test_only_scikit_learns_splitters_are_stored_or_built(tmp_path):
    class Halves(model_selection.KFold):
        pass

    model = LassoCV(alphas=[0.1], cv=Halves(2)).fit(X, Y)
    with pytest.raises(TypeError, match=r"Halves; call set_params\(cv=None\)"):
        save_model(tmp_path / "m", model)
    save_model(tmp_path / "m", model.set_params(cv=None))
    header = header_of(tmp_path / "m")
    header["parameters"]["cv"] = {"splitter": ["ParameterGrid", {"dict": [["param_grid", []]]}]}
    write_archive(tmp_path / "m", header, coef_=[2.0], intercept_=1.0)
    with pytest.raises(ValueError, match="not a torchpdhg model"):
        load_model(tmp_path / "m")


def test_each_version_stays_readable_and_a_later_one_is_refused(tmp_path):
    header = dict(format="torchpdhg linear model", version=1, model="Lasso", index_base=1)
    header |= dict(parameters={"alpha": 2}, objective_=1.0, dual_gap_=0.0, n_iter_=5)
    write_archive(tmp_path / "m", header, coef_=[2.0, 0.0], intercept_=1.0)
    assert load_model(tmp_path / "m").predict([[3, 9]]).tolist() == [7]
    write_archive(tmp_path / "m", header | dict(version=2, target="y"), coef_=[2.0], intercept_=1.0)
    assert load_model(tmp_path / "m").target_name_ == "y"
    write_archive(tmp_path / "m", header | dict(version=3))
    with pytest.raises(ValueError, match="upgrade"):
        load_model(tmp_path / "m")
    write_archive(tmp_path / "m", header, coef_=np.array([2.0, None]), intercept_=1.0)
    with pytest.raises(ValueError, match="not a torchpdhg model"):
        load_model(tmp_path / "m")


def test_other_files_are_refused(tmp_path):
    model = Ridge().fit(X, Y)
    save_model(tmp_path / "m", model)
    whole = (tmp_path / "m").read_bytes()
    flipped = whole[:100] + bytes([whole[100] ^ 1]) + whole[101:]
    for content in b"", b"1 1:2\n", pickle.dumps(model), whole[:-30], flipped:
        (tmp_path / "m").write_bytes(content)
        with pytest.raises(ValueError, match="not a torchpdhg model"):
            load_model(tmp_path / "m")


def test_a_failed_save_keeps_the_old_file(tmp_path):
    (tmp_path / "m").write_text("old")
    with pytest.raises(NotFittedError):
        save_model(tmp_path / "m", Ridge())
    with pytest.raises(TypeError, match="estimator"):
        save_model(tmp_path / "m", object())
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
