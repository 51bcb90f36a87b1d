"""A fit on another device runs the same rounds as on the CPU, and seldom waits."""

from collections import Counter

import numpy as np
import pytest
import torch
from sklearn.base import clone

from tests.pretend import PretendDevice
from tests.regression_reference import optimum, sample
from torchpdhg import _sparse, distributed, problems, solve
from torchpdhg._regression import smooth_rounds, tables
from torchpdhg._regression.active_set import ActiveSet
from torchpdhg._regression.round import RoundStructure
from torchpdhg._solver.loop import Loop
from torchpdhg.linear_model import (
    ElasticNet,
    GroupLasso,
    Lasso,
    LogisticRegression,
    QuantileRegressor,
    SparseSVC,
)
from torchpdhg.operators import Matrix

X, Y = sample(40, 4)


@pytest.fixture(autouse=True)
def _without_kernels(monkeypatch):
    """Triton's interpreter is too slow for whole fits."""
    monkeypatch.setattr(_sparse, "passes", lambda *_: False)


@pytest.fixture(autouse=True)
def _only_the_loop(monkeypatch):
    """The host would solve such small supports by itself."""
    monkeypatch.setattr(ActiveSet, "work", lambda *_: np.inf)
    monkeypatch.setattr(smooth_rounds, "_MOST_STEPS", 0)


@pytest.fixture
def rounds(monkeypatch):
    """Lists the shape and the device of each round's matrix."""
    seen = []

    def run(self, *arguments, original=RoundStructure.solve):
        problem = self.problem
        seen.append((problem.dual_shape + problem.primal_shape, problem.device.type))
        return original(self, *arguments)

    monkeypatch.setattr(RoundStructure, "solve", run)
    return seen


@pytest.mark.parametrize(
    ("model", "shape"),
    [
        (Lasso(0.15), (60, 400)),
        (SparseSVC(12.0), (500, 60)),
        (QuantileRegressor(alpha=0.002), (1500, 30)),
    ],
    ids=str,
)
def test_a_fit_has_the_same_rounds_and_waits_once_for_each_and_for_each_check(
    model, shape, rounds, monkeypatch
):
    X, y = sample(*shape, labels=isinstance(model, SparseSVC))
    expected, shapes = clone(model).fit(X, y), [shape for shape, _ in rounds]
    assert min(map(np.prod, shapes)) < np.prod(shape) / 2
    rounds.clear()
    calls = Counter()

    def measure(*arguments, original=Loop._measure):
        calls["checks"] += 1
        return original(*arguments)

    monkeypatch.setattr(Loop, "_measure", measure)
    with PretendDevice("cuda") as gpu:
        found = clone(model).set_params(device=gpu.device).fit(X, y)
    assert rounds == [(shape, "cuda") for shape in shapes]
    assert found.n_iter_ == expected.n_iter_
    assert found.objective_ == pytest.approx(expected.objective_, rel=1e-9)
    assert len(gpu.waits) == calls["checks"] + len(rounds), gpu.waits


@pytest.mark.parametrize(
    ("model", "form", "kind"),
    [
        (SparseSVC(), "tocsr", "cuda"),
        (Lasso(0.0), "tocsc", "cuda"),
        (ElasticNet(0.1), "toarray", "cuda"),
        (QuantileRegressor(alpha=0), "tocsc", "cuda"),
        (Lasso(0.1, tol=1e-3), "toarray", "mps"),
    ],
    ids=str,
)
def test_a_fit_with_all_products_on_the_device_reaches_the_optimum(model, form, kind, monkeypatch):
    monkeypatch.setattr(tables, "_LEAST_DEVICE_ENTRIES", 0)
    monkeypatch.setattr(tables.Table, "kernels", None)
    X, y = sample(40, 4, labels=isinstance(model, SparseSVC))
    with PretendDevice(kind) as gpu:
        model = clone(model).set_params(warm_start=True, device=gpu.device)
        model.fit(getattr(X, form)(), y)
        assert model.dual_gap_ <= model.tol
        assert model.fit(getattr(X, form)(), y).n_iter_ == 0
    assert model.objective_ == pytest.approx(optimum(model, X, y), rel=model.tol)


BUILDERS = {
    "svm": lambda d: problems.sparse_svm(X, np.sign(Y), fit_intercept=True, device=d),
    "elastic net": lambda d: problems.elastic_net(X.toarray(), Y, 0.1, device=d),
    "operator": lambda d: problems.lasso(2 * Matrix(torch.tensor(X.toarray()).to(d)), Y, 0.1),
    "unpenalised": lambda d: problems.lasso(X, Y, [0, 0, 0.1, 0.1], fit_intercept=True, device=d),
}


@pytest.mark.parametrize("name", BUILDERS)
def test_the_checks_of_a_solve_measure_the_same_as_on_the_cpu(name):
    options, marks = dict(tol=0, max_iter=15, check_every=3), []
    expected = solve(BUILDERS[name]("cpu"), **options).history
    with PretendDevice("cuda") as gpu:
        problem = BUILDERS[name](gpu.device)
        found = solve(problem, callback=lambda _: marks.append(len(gpu.waits)), **options).history
    for column in "objective", "gap", "residual":
        torch.testing.assert_close(getattr(found, column), getattr(expected, column))
    if name != "unpenalised":  # It waits to project y.
        assert set(np.diff(marks)) == {1}, gpu.waits[marks[0] :]


def test_one_rank_on_a_device_fits_in_rounds_and_resumes(rounds, tmp_path):
    with PretendDevice("cuda") as gpu:
        for _ in range(2):
            model = distributed.fit(
                Lasso(0.1, device=gpu.device), X, Y, checkpoint=tmp_path / "fit"
            )
    assert [device for _, device in rounds] == ["cuda"]
    np.testing.assert_allclose(model.coef_, Lasso(0.1).fit(X, Y).coef_)


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (LogisticRegression(l1_ratio=1), Y > 0),
        (LogisticRegression(l1_ratio=0.5), np.digitize(Y, [-1, 1])),
        (GroupLasso(2, 0.3), Y),
        (Lasso(0.1, positive=True), Y),
    ],
    ids=["logistic", "multinomial", "group", "positive"],
)
def test_every_loss_and_penalty_iterates_on_the_device(model, y, rounds):
    expected = clone(model).fit(X, y).objective_
    with PretendDevice("cuda") as gpu:
        model = clone(model).set_params(device=gpu.device).fit(X, y)
    assert rounds[-1][1] == "cuda"
    assert model.objective_ == pytest.approx(expected, rel=model.tol)
