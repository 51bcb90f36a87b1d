"""Cross-validation along a path, for any of the estimators.

A fold gives its held-out samples a weight of zero. So X is not cut for it, and rows that are shared
out among ranks stay where they are.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from scipy import sparse
from sklearn.base import is_classifier
from sklearn.model_selection import check_cv

from torchpdhg._regression import Fitter
from torchpdhg._regression.blas import one_blas_thread
from torchpdhg._regression.compression import compressed
from torchpdhg.linear_model._base import Ending, LinearModel, warn_if_short
from torchpdhg.linear_model._data import Data

Fold = tuple[np.ndarray, np.ndarray]  # the rows to fit to, and those to validate on
_MODELS_AT_ONCE = 10  # They share one pass over the held-out rows.


def folds_of(model: LinearModel, data: Data, cv: Any, groups: Any = None) -> list[Fold]:
    """Read scikit-learn's `cv`. Ranks split their rows as if they were all in one place."""
    ranks, targets = data.ranks, data.targets
    labels = targets.argmax(1) if targets[0].size > 1 else targets.ravel()
    if ranks.count == 1:
        splitter = check_cv(cv, labels, classifier=is_classifier(model))
        return list(splitter.split(data.X, labels, *(() if groups is None else (groups,))))
    first = int(ranks.concatenate(np.array([len(labels)]))[: ranks.index].sum())
    labels = ranks.concatenate(labels.astype(float))
    # One rank splits for all, since a shuffle without a seed would differ between them.
    with ranks.together():
        splitter = check_cv(cv, labels, classifier=is_classifier(model))
        folds = list(splitter.split(labels[:, None], labels))

    def own(rows: np.ndarray) -> np.ndarray:
        rows = ranks.concatenate(np.asarray(rows, np.int64)[: None if ranks.index == 0 else 0])
        return rows[(rows >= first) & (rows < first + len(targets))] - first

    return [(own(train), own(test)) for train, test in folds]


@contextmanager
def progress(model: LinearModel, data: Data, steps: int) -> Iterator[Callable[[], object]]:
    """Yield a function to call after each fit, of which every task has `steps`."""
    if not model.verbose or data.ranks.index:
        yield lambda: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=steps * data.targets[0].size, unit="fit", leave=False) as bar:
        yield bar.update


def validation_errors(
    model: LinearModel,
    data: Data,
    folds: Iterable[Fold],
    alphas: np.ndarray,
    jobs: int | None = None,
    advance: Callable[[], object] = lambda: None,
) -> np.ndarray:
    """Return the mean error on the held-out samples, of shape (alphas, folds)."""
    if sparse.issparse(data.X):  # Each fold would transpose it again.
        data = data._replace(X=data.X.tocsc())
    parallel = Parallel(jobs if data.ranks.count == 1 else 1, require="sharedmem")
    with one_blas_thread():  # Each fit would set the limit and lift it again.
        outcomes = parallel(delayed(_validate)(model, data, f, alphas, advance) for f in folds)
    warn_if_short([end for _, ends in outcomes for end in ends], model.tol, "a fit to a fold ")
    return np.column_stack([errors for errors, _ in outcomes])


def _validate(
    model: LinearModel, data: Data, fold: Fold, alphas: np.ndarray, advance: Callable[[], object]
) -> tuple[np.ndarray, list[Ending]]:
    rows = np.arange(len(data.weights))
    train, test = (data.weights * np.bincount(rows[part], minlength=len(rows)) for part in fold)
    totals = data.ranks.sum([train.sum(), test.sum()])
    if not totals.all():
        raise ValueError(
            "a fold has no sample with a weight to fit to or to validate on; change cv"
        )
    errors, endings, held_out = np.zeros(len(alphas)), [], np.flatnonzero(test)
    X, weights, options = data.X[held_out], test[held_out], model.options()
    fitters = model.fitters(data._replace(weights=train))
    for whole, target in zip(fitters, np.atleast_2d(data.targets.T)[:, held_out], strict=True):
        fitter = Fitter(compressed(whole.task))
        for part in np.array_split(np.arange(len(alphas)), 1 + len(alphas) // _MODELS_AT_ONCE):
            models = []
            for alpha in alphas[part].tolist():
                fit = fitter.fit(alpha, options)
                models.append(whole.task.split(fit.x))
                endings.append(Ending(fit.status, fit.iterations, fit.gap))
                advance()
            if len(held_out):
                errors[part] += [
                    (weights * model.errors(s, target)).sum() for s in _scores(X, models)
                ]
    return data.ranks.sum(errors) / totals[1], endings


def _scores(X: Any, models: list[tuple[np.ndarray, Any]]) -> list[np.ndarray]:
    """Return Xw + b of each model, as (outputs, samples)."""
    coefficients, intercepts = zip(*models, strict=True)
    scores = (X @ np.vstack(coefficients).T + np.hstack(intercepts)).T
    return np.split(scores, len(models))
