"""The code that other devices run, with CPU tensors standing in for theirs."""

import sys

import numpy as np
import pytest
import torch
from sklearn.base import clone

from tests.regression_reference import optimum, sample
from torchpdhg._regression import make_design, tables
from torchpdhg.linear_model import ElasticNet, Lasso, QuantileRegressor, SparseSVC


@pytest.fixture(autouse=True)
def _tensors_only(monkeypatch):
    for name, module in list(sys.modules.items()):
        if name.startswith(("torchpdhg.linear_model.", "torchpdhg._regression.")):
            monkeypatch.setattr(module, "computable", torch.Tensor.detach, raising=False)
    monkeypatch.setattr(tables._Table, "_is_fused", lambda *_: False)
    assert not make_design(np.eye(2), None, False, None).on_host


@pytest.mark.parametrize("form", ["tocsr", "tocsc", "toarray"])
@pytest.mark.parametrize(
    "model", [SparseSVC(), Lasso(0.0), ElasticNet(0.1), QuantileRegressor(alpha=0)], ids=repr
)
def test_tensors_reach_the_optimum(model, form):
    X, y = sample(40, 4, labels=isinstance(model, SparseSVC))
    model = clone(model).set_params(warm_start=True).fit(getattr(X, form)(), y)
    assert model.dual_gap_ <= model.tol
    assert model.objective_ == pytest.approx(optimum(model, X, y), rel=model.tol)
    assert model.fit(getattr(X, form)(), y).n_iter_ == 0
