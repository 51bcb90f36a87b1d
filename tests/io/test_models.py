import json
import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import NotFittedError

from tests.regression_reference import sample
from torchpdhg.io import load_model, save_model
from torchpdhg.linear_model import ElasticNet, Lasso, QuantileRegressor, Ridge, SparseSVC

X, Y = sample(40, 4)
NAMES = np.array(["007", "nö"])[(Y > 0).astype(int)]


def write_archive(path, header, **arrays):
    with path.open("wb") as file:
        np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (Lasso(np.float32(0.125)), Y),
        (ElasticNet(0.1, l1_ratio=0.2), np.column_stack([Y, -Y])),
        (Ridge(fit_intercept=False), Y),
        (QuantileRegressor(quantile=0.3, alpha=0), Y),
        (SparseSVC(class_weight={0: 2.0}), np.arange(40) % 3),
        (SparseSVC(), NAMES),
        (SparseSVC(), NAMES.astype(object)),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_model_comes_back_whole(tmp_path, model, y):
    frame = pd.DataFrame(X.toarray(), columns=list("abcd"))
    save_model(tmp_path / "m", model.fit(frame, y), index_base=0)
    save_model(tmp_path / "again", load_model(tmp_path / "m"))
    loaded = load_model(tmp_path / "again")
    assert (type(loaded), loaded.index_base_) == (type(model), 0)
    assert loaded.get_params() == model.get_params()
    for name in (name for name in vars(model) if name.endswith("_")):
        np.testing.assert_array_equal(getattr(loaded, name), getattr(model, name), strict=True)
    np.testing.assert_array_equal(loaded.predict(frame), model.predict(frame), strict=True)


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
