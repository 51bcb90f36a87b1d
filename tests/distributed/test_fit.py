"""Regression with the rows shared out among ranks."""

import contextlib
import gzip
import json
import warnings

import numpy as np
import pytest
import torch.distributed as dist
from scipy import sparse
from sklearn.base import clone
from sklearn.datasets import dump_svmlight_file

from tests.distributed.launch import launch, pytestmark  # noqa: F401
from tests.regression_reference import sample
from torchpdhg import ConvergenceWarning, distributed
from torchpdhg import linear_model as lm
from torchpdhg._ranks import Ranks
from torchpdhg.cli import _fit, main
from torchpdhg.io import load_model

rng = np.random.default_rng(0)
DENSE = rng.normal(size=(60, 8)) * (rng.random((60, 8)) < 0.6)
DENSE[:, 0], DENSE[:, 1] = 0.1, 50 + np.sort(DENSE[:, 1])  # constant; unlike between the ranks
TARGET = DENSE[:, 1:4] @ [1, -2, 3] + rng.normal(size=60)
WEIGHTS = rng.random(60)
CLASSES = np.where(DENSE[:, 1] > 50.3, "cricket", np.where(DENSE[:, 2:].sum(1) > 0, "ant", "bee"))
CASES = {
    "svm": (lm.SparseSVC(0.3), sparse.csr_array(DENSE), TARGET > 50),
    "three classes": (lm.SparseSVC(0.3, class_weight="balanced"), DENSE, CLASSES),
    "lasso": (lm.Lasso(0.2), sparse.csc_array(DENSE), TARGET),
    "ridge": (lm.Ridge(fit_intercept=False), DENSE, TARGET),
    "logistic": (lm.LogisticRegression(l1_ratio=1), sparse.csr_array(DENSE), TARGET > 50),
    "multinomial": (lm.LogisticRegression(l1_ratio=0.5), DENSE, CLASSES),
    "group": (lm.GroupLasso(2, 0.2), DENSE, TARGET),
    "positive": (lm.Lasso(0.2, positive=True, penalty_factor=np.arange(8.0) % 3), DENSE, TARGET),
    "validated": (lm.LassoCV(alphas=4, cv=3), sparse.csr_array(DENSE), TARGET),
    "quantile": (lm.QuantileRegressor(quantile=0.3, alpha=0.01), sparse.csr_array(DENSE), TARGET),
}

# Large enough for working sets of rows and of columns.
TALL, TALL_TARGET = sample(900, 40, density=0.2)
LARGER = [lm.SparseSVC(3.0), lm.QuantileRegressor(alpha=0.003, fit_intercept=False)]


def fit_larger(model, rows=slice(None), fit=lambda model, *data: model.fit(*data)):
    y = TALL_TARGET > 0 if isinstance(model, lm.SparseSVC) else TALL_TARGET
    model = fit(clone(model), TALL[rows], y[rows])
    return model.objective_, model.n_iter_


def fit_every_case(folder):
    dist.init_process_group("gloo")
    rank, pair = dist.get_rank(), dist.new_group([0, 2])
    rows = [slice(0, 17), slice(0, 0), slice(17, 60)][rank]
    for name, (estimator, X, y) in CASES.items():
        model = distributed.fit(clone(estimator), X[rows], y[rows], WEIGHTS[rows])
        measures = dict(objective=model.objective_, gap=model.dual_gap_, coef=model.coef_)
        np.savez(folder / f"{name} {rank}", predicted=model.predict(X), **measures)
    share = [slice(0, 300), slice(0, 0), slice(300, 900)][rank]
    np.save(folder / f"larger {rank}", [fit_larger(m, share, distributed.fit) for m in LARGER])
    if rank == 1:
        return

    def reductions_of_pull(iterations):
        calls = []
        with pytest.MonkeyPatch.context() as patched, pytest.warns(ConvergenceWarning):  # noqa: PT031
            patched.setattr(
                Ranks, "sum_", lambda r, t, f=Ranks.sum_: calls.append(len(t)) or f(r, t)
            )
            model = lm.SparseSVC(tol=1e-12, max_iter=iterations)
            distributed.fit(model, DENSE[rows], TARGET[rows] > 50, group=pair)
        return calls.count(DENSE.shape[1] + 1)

    assert reductions_of_pull(9) - reductions_of_pull(4) == 5

    model, arguments = lm.SparseSVC(0.3, max_iter=50), (DENSE[rows], TARGET[rows] > 50)
    with pytest.warns(ConvergenceWarning):
        distributed.fit(model, *arguments, group=pair, checkpoint=folder / "state")
    stopped = model.objective_
    with pytest.warns(ConvergenceWarning):
        distributed.fit(model, *arguments, group=pair, checkpoint=folder / "state")
    assert (model.n_iter_, model.objective_) == (50, stopped)
    distributed.fit(
        model.set_params(max_iter=10**5), *arguments, group=pair, checkpoint=folder / "state"
    )
    assert model.objective_ == pytest.approx(
        lm.SparseSVC(0.3).fit(DENSE, TARGET > 50).objective_, rel=1e-4
    )
    with pytest.raises(ValueError, match="different alpha"):
        distributed.fit(lm.SparseSVC(0.4), *arguments, group=pair, checkpoint=folder / "state")
    with pytest.raises(ValueError, match="different columns"):
        distributed.fit(model, DENSE[rows, rank:], arguments[1], group=pair)


def test_ranks_match_one_process(tmp_path):
    assert launch(3, fit_every_case, tmp_path) == [0, 0, 0]
    for name, (estimator, X, y) in CASES.items():
        expected = clone(estimator).fit(X, y, WEIGHTS)
        first, *others = (np.load(tmp_path / f"{name} {rank}.npz") for rank in range(3))
        assert first["gap"] <= estimator.tol
        assert first["objective"] == pytest.approx(expected.objective_, rel=estimator.tol)
        assert all(np.array_equal(other["coef"], first["coef"]) for other in others)
        if hasattr(expected, "classes_"):
            assert np.mean(first["predicted"] == expected.predict(X)) > 0.95
        else:
            np.testing.assert_allclose(first["predicted"], expected.predict(X), atol=0.1)
    for model, (objective, iterations) in zip(
        LARGER, np.load(tmp_path / "larger 0.npy"), strict=True
    ):
        alone = fit_larger(model)
        assert objective == pytest.approx(alone[0], rel=model.tol)
        assert iterations <= 1.5 * alone[1]


def fit_files(folder):
    """Run the command on one file after another, without paying for a start each."""

    dist.init_process_group("gloo")
    _fit.joined = lambda *_: contextlib.nullcontext(Ranks.of(None))
    for name, status in ("plain", 0), ("packed", 0), ("bad", 1):
        arguments = ["fit", f"{folder}/{name}", "--model", "lasso", "--alpha", "0.2", "--json"]
        with (
            (folder / f"{name} {dist.get_rank()}.log").open("w") as log,
            contextlib.redirect_stdout(log),
            contextlib.redirect_stderr(log),
        ):
            assert main([*arguments, "-o", f"{folder}/{name}.model"]) == status


def test_the_command_lines_up_the_columns_and_names_a_bad_line(tmp_path):
    X = DENSE.copy()
    X[:50, 0] = X[10:, -1] = 0  # Only the last rank sees index 0, and only the first the last one.
    dump_svmlight_file(X, TARGET, str(tmp_path / "plain"), zero_based=True)
    lines = (tmp_path / "plain").read_bytes().splitlines(keepends=True)
    (tmp_path / "packed").write_bytes(gzip.compress(b"".join(lines)))
    (tmp_path / "bad").write_bytes(b"".join([*lines[:55], b"1 2:1 2:3\n", *lines[55:]]))
    assert launch(3, fit_files, tmp_path) == [0, 0, 0]

    expected = lm.Lasso(0.2).fit(X, TARGET)
    for name in "plain", "packed":
        record = json.loads((tmp_path / f"{name} 0.log").read_text())
        assert (record["samples"], record["features"]) == X.shape
        assert record["r2"] == pytest.approx(expected.score(X, TARGET), abs=1e-3)
        assert not (tmp_path / f"{name} 1.log").read_text()
        np.testing.assert_allclose(
            load_model(tmp_path / f"{name}.model").coef_, expected.coef_, atol=0.01
        )
    assert all("line 56" in log.read_text() for log in tmp_path.glob("bad ?.log"))
    assert not (tmp_path / "bad.model").exists()


@pytest.mark.parametrize("name", CASES)
def test_a_checkpoint_costs_one_process_no_iterations_and_resumes(name, tmp_path):
    estimator, X, y = CASES[name]
    plain = clone(estimator).fit(X, y)
    saved = distributed.fit(clone(estimator), X, y, checkpoint=tmp_path / "whole")
    assert saved.n_iter_ == plain.n_iter_
    np.testing.assert_allclose(saved.coef_, plain.coef_, atol=1e-9)

    cut = clone(estimator).set_params(tol=1e-8, max_iter=3)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        distributed.fit(cut, X, y, checkpoint=tmp_path / "cut")
        iterations, objective = cut.n_iter_, cut.objective_
        distributed.fit(cut, X, y, checkpoint=tmp_path / "cut")
    assert (cut.n_iter_, cut.objective_) == (iterations, pytest.approx(objective))
    distributed.fit(cut.set_params(max_iter=10**5), X, y, checkpoint=tmp_path / "cut")
    assert cut.objective_ == pytest.approx(plain.objective_, rel=plain.tol)
