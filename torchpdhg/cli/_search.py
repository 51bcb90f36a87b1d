"""The values of alpha that `fit --cv` and `fit --plot` try, and how each fares."""

import argparse
import math
import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from sklearn.base import clone, is_classifier
from sklearn.model_selection import KFold, StratifiedKFold

from torchpdhg._ranks import Ranks
from torchpdhg.cli._samples import Samples
from torchpdhg.cli._scores import written
from torchpdhg.linear_model._base import PATH_MARGIN
from torchpdhg.linear_model._data import Data
from torchpdhg.linear_model._validation import Fold, progress, validation_errors

_PER_DECADE, _MOST_DECADES = 10, 6  # A longer range gets no more values.
_COSTLY, _COSTLY_PER_DECADE = ("svm", "quantile"), 4  # Their fits gain little from the last one.
# With more features than samples, a small alpha fits every sample, and slowly.
_WIDE_DECADES, _TALL_DECADES = 2, 3
_MOST_SPREAD = 6  # the decades that are added for features in different units
# The range grows, at most so often, while the error falls by this share over its last decade.
_EXTENSIONS, _FALLING = 4, 0.01


class Curve(NamedTuple):
    """The validation errors, of shape (alphas, folds), at alphas in falling order."""

    alphas: np.ndarray
    errors: np.ndarray

    @property
    def best(self) -> int:
        return int(self.errors.mean(1).argmin())

    @property
    def is_falling(self) -> bool:
        """Tell whether a smaller alpha than the last is likely to do better."""
        mean, last_decade = self.errors.mean(1), self.alphas <= 10 * self.alphas[-1]
        earlier = mean[min(last_decade.argmax(), len(mean) - 2)]
        return bool(self.best == len(mean) - 1 and mean[-1] < (1 - _FALLING) * earlier)


class Search:
    """Fits a copy of the model along paths. All ranks make the same calls."""

    def __init__(self, model: Any, samples: Samples, labels: np.ndarray, ranks: Ranks) -> None:
        """`labels` has the targets of all ranks, one rank after another."""
        self._model, self._samples, self._labels = clone(model), samples, labels
        self._data = _prepared(self._model, samples, labels, ranks)

    def validate(self, args: argparse.Namespace) -> Curve:
        model, data, folds = self._model, self._data, self._folds(args.cv)

        def errors(alphas: np.ndarray) -> np.ndarray:
            with progress(model, data, len(folds) * len(alphas)) as advance:
                return validation_errors(model, data, folds, alphas, None, advance)

        alphas = self.alphas(args)
        curve = Curve(alphas, errors(alphas))
        for _ in range(0 if args.alphas else _EXTENSIONS):
            if curve.is_falling:
                more = curve.alphas[-1] * np.logspace(0, -1, _per_decade(args) + 1)[1:]
                curve = Curve(np.r_[curve.alphas, more], np.r_[curve.errors, errors(more)])
        return curve

    def alphas(self, args: argparse.Namespace, around: float = 0.0) -> np.ndarray:
        """Return `--alphas`, or else a range down from an all but empty model, through `around`."""
        if args.alphas:
            return np.unique(args.alphas)[::-1]
        ranges, squares = _column_sizes(self._data)
        varied, spread, decades = ranges[ranges > 0], 0.0, float(_WIDE_DECADES)
        if 0 < len(varied) < len(self._labels):
            spread = min(math.log10(varied.max() / varied.min()), _MOST_SPREAD)
            decades = _TALL_DECADES + spread
        fitters = self._model.fitters(self._data)
        largest = PATH_MARGIN * max(fitter.zeroing_factor() for fitter in fitters)
        if largest == np.inf:
            # An ℓ2 term zeroes nothing. It halves the coefficients along an eigenvector of XᵀX when
            # it equals the eigenvalue, and the trace bounds those.
            largest = 10 * squares
            if args.model == "elastic-net":  # Its loss is a mean, and the others' a sum.
                largest /= self._data.ranks.sum([self._data.weights.sum()])[0]
            decades += 1 + spread + math.log10(len(varied) or 1)
        largest = largest or 1.0
        count = round(_per_decade(args) * min(decades, _MOST_DECADES)) + 1
        least = min(largest / 10**decades, around or np.inf)
        return np.geomspace(max(largest, around), least, count)

    def path(self, alphas: np.ndarray) -> sparse.csr_array:
        """Return the coefficients at each alpha, with those of one class after another."""
        model, data, by_task = self._model, self._data, []
        with progress(model, data, len(alphas)) as advance:
            for fitter in model.fitters(data):
                rows = []
                for solution in model.solutions(fitter, data, alphas):
                    rows.append(sparse.csr_array(solution.coefficients.reshape(1, -1)))
                    advance()
                by_task.append(sparse.vstack(rows))
        return sparse.hstack(by_task, format="csr")

    def _folds(self, count: int) -> list[Fold]:
        """Shuffle, since a file is often sorted. Classes keep their shares in each fold."""
        ranks, rows, stratified = self._data.ranks, len(self._labels), is_classifier(self._model)
        # Ranks hold runs of the lines of LIBSVM text, and take turns at the rows of a table.
        own = np.arange(ranks.index, rows, ranks.count)
        if self._samples.index_base is not None:
            sizes = ranks.concatenate(np.array([len(self._samples.y)]))
            own = sizes[: ranks.index].sum() + np.arange(len(self._samples.y))
        labels = self._labels[ranks.concatenate(own).argsort()]
        if stratified:
            classes, labels, sizes = np.unique(labels, return_inverse=True, return_counts=True)
            if sizes.min() < 2:
                rare = written(classes.tolist()[sizes.argmin()])
                raise ValueError(
                    f"the class {rare} has one sample, and --cv "
                    "needs one to fit to and another to validate on; drop it, or pass --alpha"
                )
        if (most := sizes.max() if stratified else rows) < count:
            raise ValueError(
                f"{'the largest class has' if stratified else 'there are'} {most} samples, too few "
                f"for {count} folds; pass a smaller --cv, or --alpha"
            )
        splitter = (StratifiedKFold if stratified else KFold)(count, shuffle=True, random_state=0)
        fold = np.zeros(rows, int)
        with warnings.catch_warnings(action="ignore"):  # that a rare class misses some folds
            for k, (_, held_out) in enumerate(splitter.split(labels, labels)):
                fold[held_out] = k
        fold = fold[own]
        return [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in range(count)]


def _per_decade(args: argparse.Namespace) -> int:
    return _COSTLY_PER_DECADE if args.model in _COSTLY else _PER_DECADE


def _prepared(model: Any, samples: Samples, labels: np.ndarray, ranks: Ranks) -> Data:
    X, y, weights = samples.X, samples.y, samples.weights
    if ranks.count == 1:
        return model.prepare(X, y, weights)
    model.n_features_in_ = X.shape[1]
    weights = np.ones(len(y)) if weights is None else weights
    if is_classifier(model):
        y, weights = model.encode_labels(y, weights, labels, ranks.sum)
    return Data.share(X, y, weights, model.device, ranks)


def _column_sizes(data: Data) -> tuple[np.ndarray, float]:
    """Return the range of each column, and the weighted sum of all squares about the means."""
    X, weights, ranks = data.X.astype(float, copy=False), data.weights, data.ranks
    ends = [end.toarray().ravel() if sparse.issparse(X) else end for end in (X.max(0), -X.min(0))]
    squares = weights @ X.power(2) if sparse.issparse(X) else np.einsum("i,ij,ij->j", weights, X, X)
    ranges, (sums, squares) = ranks.max(ends).sum(0), ranks.sum([weights @ X, squares])
    about_mean = squares - sums**2 / ranks.sum([weights.sum()])
    return ranges, float(about_mean.clip(0, None).sum(where=ranges > 0))
