"""What each heuristic of the linear models buys, over a varied set of fits.

A fit is named after its alpha, as a share of the one that zeroes every coefficient.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from sklearn.datasets import load_breast_cancer, load_digits

from benchmarks._ablation import Case, Heuristic, report
from benchmarks._data import text_like
from benchmarks._timing import DATA

MAX_ITER = 20_000  # A fit that needs more counts as not solved.
FILES = "heart_scale", "a1a", "a9a", "rcv1_1000", "abalone_scale", "cpusmall"
PATHS = "tall correlated", "wide correlated", "wide text", "a1a"


class Data(NamedTuple):
    name: str
    X: Any
    y: np.ndarray


def run() -> None:
    piecewise, smooth = _cases()
    binary, uneven, large = _binary_cases(), _uneven_cases(), _large_cases()
    tiny = {name: case for name, case in (piecewise | smooth).items() if " at 1e-" in name}
    text = {name: case for name, case in piecewise.items() if "text" in name}
    collinear = {
        name: case for name, case in piecewise.items() if "polynomial" in name or "cancer" in name
    }
    equal_rows = property(lambda structure: np.ones(len(structure.task.design.weights)))
    rows = [
        ("the Gram matrix", "active_set._MOST_COLUMNS", 0, smooth),
        ("conjugate gradients", "smooth_rounds._MOST_STEPS", 0, large),
        ("working sets of rows", "piecewise_rounds._choose_rows", _nothing, piecewise),
        ("balancing ω between rounds", "piecewise_rounds._GAIN", 0, piecewise),
        ("polishing", "polish.Polisher.polish", _nothing, piecewise),
        ("projection for tiny penalties", "certificate._TINY_THRESHOLD", 0, tiny),
        ("dual repair", "piecewise_rounds._repair_dual", _nothing, text),
        ("whitening", "piecewise_rounds.whitened", _nothing, collinear),
        ("centring", "piecewise_rounds.centred", _nothing, binary),
        ("steps by row norm", "steps.RegressionStructure.row_lengths", equal_rows, uneven),
    ]
    heuristics = [
        Heuristic(name, {f"_regression.{target}": off}, cases) for name, target, off, cases in rows
    ]
    sorting = Heuristic("rows sorted by length", {"_sparse.matrix._MANY_ROWS": math.inf}, text)
    report([*heuristics, sorting])


def _nothing(*_: object) -> None:
    return None


def _data() -> Iterator[Data]:
    from torchpdhg.io import read_libsvm

    rng = np.random.default_rng(0)

    def noisy(X: Any) -> np.ndarray:
        signal = X @ (rng.normal(size=X.shape[1]) * (rng.random(X.shape[1]) < 20 / X.shape[1]))
        return signal + 0.3 * signal.std() * rng.standard_t(3, X.shape[0])

    def correlated(rows: int, columns: int) -> np.ndarray:
        X = rng.normal(size=(rows, columns))
        for j in range(1, columns):
            X[:, j] = 0.9 * X[:, j - 1] + math.sqrt(1 - 0.9**2) * X[:, j]
        return X

    matrices = {
        "tall": rng.normal(size=(10_000, 30)),
        "tall correlated": correlated(2000, 100),
        "wide correlated": correlated(150, 1500),
        "badly scaled": (3 + rng.normal(size=(1000, 40))) * np.logspace(-2, 2, 40),
        "wide positive": rng.random((200, 1500)) * (rng.random((200, 1500)) < 0.05),
        "one-hot": np.hstack([np.eye(k)[rng.integers(k, size=2000)] for k in (3, 10, 30)]),
        "uneven rows": rng.normal(size=(2000, 50)) * rng.lognormal(sigma=1.5, size=(2000, 1)),
        "polynomial": np.vander(np.linspace(0, 10, 400), 6)[:, :-1],
    }
    yield from (Data(name, X, noisy(X)) for name, X in matrices.items())
    yield Data("tall text", *text_like(15_000, 1000, 300_000))
    yield Data("wide text", *text_like(2000, 10_000, 100_000))
    yield Data("breast cancer", *load_breast_cancer(return_X_y=True))
    yield Data("digits", *load_digits(return_X_y=True))
    for path in (DATA / "libsvm" / name for name in FILES):
        if path.exists():
            yield Data(path.name, *read_libsvm(path))


def _cases() -> tuple[dict[str, Case], dict[str, Case]]:
    """Return the fits with the hinge or the pinball loss, and those of least squares."""
    from torchpdhg.linear_model import ElasticNet, Lasso, QuantileRegressor, Ridge, SparseSVC

    piecewise: dict[str, Case] = {}
    smooth: dict[str, Case] = {}
    for k, (name, X, y) in enumerate(_data()):
        few_values = len(np.unique(y)) == 2
        labels = y > (y.mean() if few_values else np.median(y))
        # Each estimator meets large and small penalties, with and without an intercept.
        fits = [
            (piecewise, SparseSVC(fit_intercept=k % 2 == 0), labels, 0.1),
            (piecewise, SparseSVC(fit_intercept=k % 2 == 1), labels, 0.01),
            (smooth, Lasso(fit_intercept=k % 2 == 0), y, 0.1),
            (smooth, Lasso(fit_intercept=k % 2 == 1), y, 0.003),
            (smooth, ElasticNet(fit_intercept=k % 3 > 0), y, 0.01),
        ]
        if len(y) > 10 * X.shape[1] and len(y) < 5000:
            fits += [(piecewise, SparseSVC(), labels, 1e-7), (smooth, Lasso(), y, 1e-9)]
        if not few_values:
            model = QuantileRegressor(quantile=0.3 if k % 2 else 0.5, fit_intercept=k % 3 > 0)
            fits.append((piecewise, model, y, 0.0 if k % 2 and len(y) > X.shape[1] else 0.05))
        for cases, model, target, share in fits:
            model.set_params(max_iter=MAX_ITER)
            alpha = share * model.path(X, target, 1).alphas[0]
            label = f"{type(model).__name__} at {share:g} on {name}"
            cases[label] = partial(_fit, model.set_params(alpha=alpha), X, target)
        ridge = Ridge(0.1 if k % 2 else 10.0, fit_intercept=k % 3 < 2, max_iter=MAX_ITER)
        smooth[f"Ridge on {name}"] = partial(_fit, ridge, X, y)
        if name in PATHS:
            smooth[f"Lasso path on {name}"] = partial(_path, Lasso(max_iter=MAX_ITER), X, y)
        if name in PATHS[::3]:
            svc = SparseSVC(max_iter=MAX_ITER)
            piecewise[f"SparseSVC path on {name}"] = partial(_path, svc, X, labels)
    return piecewise, smooth


def _binary_cases() -> dict[str, Case]:
    """Columns whose means dominate, without an intercept, and too many to whiten."""
    X = sparse.csr_array(np.random.default_rng(0).random((2000, 1200)) < 0.05, dtype=float)
    return _both_losses("binary features", X, intercept=False, share=0.03)


def _uneven_cases() -> dict[str, Case]:
    """Sparse rows whose norms span several powers of ten."""
    norms = np.random.default_rng(0).lognormal(sigma=1.5, size=3000)
    X = sparse.diags_array(norms) @ text_like(3000, 3000, 100_000)[0].sign()
    return _both_losses("uneven text", X, intercept=True, share=0.03)


def _both_losses(name: str, X: Any, intercept: bool, share: float) -> dict[str, Case]:
    from torchpdhg.linear_model import QuantileRegressor, SparseSVC

    rng, cases = np.random.default_rng(1), {}
    y = X @ (rng.normal(size=X.shape[1]) * (rng.random(X.shape[1]) < 0.1))
    y += 0.5 * y.std() * rng.normal(size=len(y))
    for kind, target in (SparseSVC, y > np.median(y)), (QuantileRegressor, y):
        model = kind(fit_intercept=intercept, max_iter=MAX_ITER)
        model.set_params(alpha=share * model.path(X, target, 1).alphas[0])
        cases[f"{kind.__name__} on {name}"] = partial(_fit, model, X, target)
    return cases


def _large_cases() -> dict[str, Case]:
    """Supports that are too large for a Gram matrix."""
    from torchpdhg.linear_model import Lasso, LogisticRegression, Ridge

    X, y = text_like(72_309, 20_958, 4_000_000)
    X, largest = X.tocsc(), abs(X.T @ (y - y.mean())).max() / len(y)
    models = {
        "Lasso at 0.01": Lasso(0.01 * largest),
        "Ridge": Ridge(),
        "ℓ1 logistic": LogisticRegression(l1_ratio=1, fit_intercept=False),
        "ℓ2 logistic": LogisticRegression(),
    }
    return {f"{name} on large text": partial(_fit, model, X, y) for name, model in models.items()}


def _fit(model: Any, X: Any, y: np.ndarray) -> float:
    model.fit(X, y)
    return np.max(model.n_iter_) if model.dual_gap_ <= model.tol else math.inf


def _path(model: Any, X: Any, y: np.ndarray) -> float:
    path = model.path(X, y, 8)
    return path.n_iters.sum() if path.dual_gaps.max() <= model.tol else math.inf
