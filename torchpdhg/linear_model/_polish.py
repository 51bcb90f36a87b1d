"""Solves the optimality equations on the support, which ends a fit once that support is right."""

from typing import Any

import numpy as np
from scipy import linalg, sparse

from torchpdhg.problems._regression._certificate import Assessment, Model
from torchpdhg.problems._regression._design import DenseDesign, TableDesign
from torchpdhg.problems._regression._losses import KinkedLoss

_DAMPING = 1e-13  # It lets collinear columns through.
_MOST_FREE = 3000  # Their normal equations are a dense matrix.
_DROPS, _DROP_WORK = 100, 1e9


class Polish:
    """A guess at the solution, which lies in the domain but may be no better than `point`."""

    def __init__(self, model: Model, point: Assessment) -> None:
        design, loss, penalty = self._model = model
        assert isinstance(design, TableDesign)
        self._design, self._point = design, point
        self._free = np.flatnonzero(((point.x != 0) | (penalty.l1 == 0)) & (design.spreads > 0))
        self._features = self._free[self._free < len(design.means)]
        self._rows: np.ndarray | None = None
        if isinstance(loss, KinkedLoss):
            # The rows on their kink have a y strictly between the slopes.
            self._weights = np.minimum(point.y - loss.left, loss.right - point.y)
            self._weights[loss.is_near(point.y, loss.left) | loss.is_near(point.y, loss.right)] = 0
            self._rows = np.flatnonzero(self._weights)
        else:
            self._weights = loss.weight

    def work(self) -> float:
        """Estimate the cost, in entries of a sparse product."""
        height, size = len(self._weights), len(self._free)
        rows = height if self._rows is None else len(self._rows)
        if not rows or not 0 < size <= _MOST_FREE:
            return np.inf
        by_column = self._design.entries()[1]
        width = by_column[self._features].sum() / height
        pair = 1 / 30 if isinstance(self._design, DenseDesign) else 5
        return rows * width * (pair * width + 20) + size**2 * (size / 30 + 30) + 6 * by_column.sum()

    def guess(self) -> tuple[np.ndarray, np.ndarray]:
        design, free = self._design, self._free
        weights = self._weights if self._rows is None else self._weights[self._rows]
        X, means = design.features(self._rows, self._features), design.means[self._features]
        gram = _gram(X, means, weights, design.intercept)
        gram[np.diag_indices_from(gram)] += self._model.penalty.l2[free]
        return self._newton(gram) if self._rows is None else self._onto_kinks(gram)

    def _newton(self, gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Minimise among the points with the same signs; one that reaches zero stays there."""
        (design, loss, penalty), free = self._model, self._free
        x = self._point.x.copy()
        signs = np.sign(x * penalty.l1)

        def gradient(prediction: np.ndarray) -> np.ndarray:
            return design.adjoint(loss.slope(prediction)) + penalty.l1 * signs + penalty.l2 * x

        slope = gradient(self._point.prediction)[free]
        for _ in range(int(min(_DROPS, 1 + _DROP_WORK / len(free) ** 3))):
            step = _solve(gram, slope)
            with np.errstate(divide="ignore", invalid="ignore"):
                reach = np.where(step * signs[free] > 0, x[free] / step, np.inf)
            if reach.min() >= 1:
                x[free] -= step
                x[free] -= _solve(gram, gradient(design.apply(x))[free])  # removes the rounding
                break
            x[free] -= reach.min() * step
            kept = reach > reach.min()
            x[free[~kept]] = 0
            free, gram, slope = free[kept], gram[kept][:, kept], (1 - reach.min()) * slope[kept]
            if not len(free):
                break
        return x, loss.slope(design.apply(x))

    def _onto_kinks(self, gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Move x so that the rows meet their targets, and their y so that it balances the penalty."""
        (design, loss, penalty), point = self._model, self._point
        assert isinstance(loss, KinkedLoss)
        primal = design.adjoint(self._weights * (point.prediction - loss.target))
        dual = design.adjoint(point.y) + penalty.l1 * np.sign(point.x)
        steps = np.zeros((2, len(point.x)))
        steps[:, self._free] = _solve(gram, np.column_stack([primal, dual])[self._free]).T
        y = point.y - self._weights * design.apply(steps[1])
        return point.x - steps[0], y.clip(loss.left, loss.right)


def _gram(X: Any, means: np.ndarray, weights: np.ndarray, intercept: bool) -> np.ndarray:
    """Return Aᵀ·diag(weights)·A."""
    if sparse.issparse(X):
        gram, sums = (X.T @ (sparse.diags_array(weights) @ X)).toarray(), X.T @ weights
        centred = sums - weights.sum() * means
        gram -= np.outer(means, centred) + np.outer(sums, means)
    else:
        X = X - means
        gram, centred = X.T @ (weights[:, None] * X), weights @ X
    return np.block([[gram, centred[:, None]], [centred, weights.sum()]]) if intercept else gram


def _solve(gram: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve the equations, or return zeros if rounding has left them indefinite."""
    norms = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
    scaled = gram / norms / norms[:, None]
    scaled[np.diag_indices_from(scaled)] += _DAMPING * len(gram)
    try:
        factor = linalg.cho_factor(scaled, overwrite_a=True, check_finite=False)
    except linalg.LinAlgError:
        return 0 * right
    return (linalg.cho_solve(factor, (right.T / norms).T, check_finite=False).T / norms).T
