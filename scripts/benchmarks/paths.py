"""Lasso paths, logistic regression and cross-validation, beside the libraries that people use.

Our times are whole calls with their default tolerance. Each peer gets the layout of X that it
prefers, and the loosest tolerance, in powers of ten, at which its objective is within 1e-6 of ours.
adelie asks for an older NumPy than it needs; install it with `pip install --no-deps adelie`.
"""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from benchmarks._data import correlated, text_like
from benchmarks._timing import DATA, fastest, print_table

TEXT, SMALL_TEXT = (72_309, 20_958, 4_000_000), (10_000, 20_000, 500_000)
GAP = 1e-6
CAP = 8.0  # seconds, after which a peer is not tried at a tighter tolerance

Peer = tuple[Callable[[float], Any], float]  # tolerance ↦ solution, and the first tolerance


def run() -> None:
    print("\nLasso paths with an intercept, down to a hundredth of the first alpha.")
    print_table(["data", "alphas", "torchpdhg", "peers"], _path_rows())
    print(
        "\nLogistic regression with an ℓ1 penalty and C = 1. It has no intercept, since liblinear"
    )
    print("would penalise one.")
    print_table(["data", "nonzeros", "torchpdhg", "peers"], _logistic_rows())
    print("\nLassoCV with 100 alphas and 5 folds. scikit-learn has its default tolerance.")
    print_table(["data", "eps", "torchpdhg", "scikit-learn", "same alpha"], _validation_rows())


def _path_rows() -> Iterator[list[object]]:
    from torchpdhg.linear_model import Lasso

    sets = [
        ("dense, 1,000 × 10,000, correlated 0.9", 100, *correlated(1000, 10_000)),
        ("text-like, 72,309 × 20,958", 50, *text_like(*TEXT)),
        ("text-like, 10,000 × 20,000", 50, *text_like(*SMALL_TEXT)),
    ]
    for name, count, X, y in sets:
        X = sparse.csc_matrix(X) if sparse.issparse(X) else np.asfortranarray(X)
        alphas = abs(X.T @ (y - y.mean())).max() / len(y) * np.geomspace(1, 0.01, count)
        seconds, path = _timed(partial(Lasso().path, X, y, alphas))
        peers: dict[str, Peer] = {
            "adelie": (partial(_adelie, X, y, alphas), 1e-6),
            "celer": (partial(_celer, X, y, alphas), 1e-3),
            "skglm": (partial(_skglm, X, y, alphas), 1e-3),
        }
        objective = partial(_lasso_objectives, X, y, alphas)
        yield [name, count, f"{seconds:.2f} s", _race(seconds, path.coefs, peers, objective)]


def _logistic_rows() -> Iterator[list[object]]:
    import skglm
    from sklearn import linear_model

    from torchpdhg.io import read_libsvm
    from torchpdhg.linear_model import LogisticRegression

    def solution(kind: Callable[..., Any], X: Any, y: np.ndarray, tol: float) -> np.ndarray:
        return kind(tol=tol, fit_intercept=False).fit(X, y).coef_.ravel()

    def objective(X: Any, y: np.ndarray, w: np.ndarray) -> float:
        return np.logaddexp(0, -y * (X @ w)).sum() + abs(w).sum()

    sets = [("a9a", *read_libsvm(path)) for path in [DATA / "libsvm" / "a9a"] if path.exists()]
    for name, X, y in [*sets, ("text-like, 72,309 × 20,958", *text_like(*TEXT))]:
        seconds, w = _timed(partial(solution, partial(LogisticRegression, l1_ratio=1), X, y, GAP))
        liblinear = partial(linear_model.LogisticRegression, l1_ratio=1, solver="liblinear")
        theirs = partial(skglm.SparseLogisticRegression, 1 / len(y))
        peers: dict[str, Peer] = {
            "liblinear": (partial(solution, liblinear, sparse.csr_matrix(X), y), 1e-2),
            "skglm": (partial(solution, theirs, sparse.csc_matrix(X), y), 1e-4),
        }
        versus = _race(seconds, w, peers, partial(objective, X, y))
        yield [name, np.count_nonzero(w), f"{seconds:.3f} s", versus]


def _validation_rows() -> Iterator[list[object]]:
    from sklearn import datasets, linear_model

    from torchpdhg.linear_model import LassoCV

    sets = [
        ("dense, 500 × 5,000, correlated 0.9", 1e-2, *correlated(500, 5000)),
        ("dense, 10,000 × 500, correlated 0.9", 1e-3, *correlated(10_000, 500)),
        ("text-like, 10,000 × 20,000", 1e-2, *text_like(*SMALL_TEXT)),
        ("diabetes, 442 × 10", 1e-3, *datasets.load_diabetes(return_X_y=True)),
    ]
    for name, eps, X, y in sets:
        seconds, ours = fastest(partial(LassoCV(eps=eps).fit, X, y))
        with warnings.catch_warnings(action="ignore"):
            spent, peer = fastest(partial(linear_model.LassoCV(eps=eps).fit, X, y))
        same = "yes" if np.isclose(ours.alpha_, peer.alpha_) else "no"
        yield [name, eps, f"{seconds:.2f} s", f"{spent:.2f} s: {spent / seconds:.1f}x", same]


def _timed(work: Callable[[], Any]) -> tuple[float, Any]:
    work()  # loads the kernels
    return fastest(work)


def _race(seconds: float, ours: Any, peers: dict[str, Peer], objective: Callable[..., Any]) -> str:
    goal, entries = objective(ours) * (1 + GAP), []
    for name, (solve, tol) in peers.items():
        with warnings.catch_warnings(action="ignore"):
            if name == "skglm":  # It compiles on its first call.
                solve(1e3)
            while True:
                spent, solution = fastest(partial(solve, tol), budget=1.5)
                if (reached := np.all(objective(solution) <= goal)) or spent > CAP or tol < 1e-14:
                    break
                tol /= 10
        entries.append(f"{name} {'' if reached else 'over '}{spent:.3g} s: {spent / seconds:.1f}x")
    return "; ".join(entries)


def _lasso_objectives(X: Any, y: np.ndarray, alphas: np.ndarray, coefs: np.ndarray) -> np.ndarray:
    """Each model gets its best intercept."""
    return (y[:, None] - X @ coefs.T).var(0) / 2 + alphas * abs(coefs).sum(1)


def _adelie(X: Any, y: np.ndarray, alphas: np.ndarray, tol: float) -> np.ndarray:
    import adelie

    matrix = adelie.matrix.sparse(X) if sparse.issparse(X) else X
    options = dict(lmda_path=alphas, early_exit=False, progress_bar=False, tol=tol)
    return adelie.grpnet(matrix, adelie.glm.gaussian(y), **options).betas.toarray()


def _celer(X: Any, y: np.ndarray, alphas: np.ndarray, tol: float) -> np.ndarray:
    import celer

    means, options = np.ravel(X.mean(0)), {}
    if sparse.issparse(X):
        options = dict(X_offset=means, X_scale=np.ones(len(means)))
    X = X if options else np.asfortranarray(X - means)
    return celer.celer_path(X, y - y.mean(), "lasso", alphas=alphas, tol=tol, **options)[1].T


def _skglm(X: Any, y: np.ndarray, alphas: np.ndarray, tol: float) -> np.ndarray:
    import skglm

    # Its tolerance is on the gradient, whose scale is that of alpha.
    return skglm.Lasso(tol=tol * alphas[0]).path(X, y, alphas)[1][:-1].T
