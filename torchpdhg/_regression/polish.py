"""Solves the optimality equations on the support, which ends a fit once that support is right."""

from typing import Any

import numpy as np
from scipy import linalg, sparse

from torchpdhg._regression.certificate import Assessment
from torchpdhg._regression.model import KinkedLoss, Model
from torchpdhg._regression.record import Record
from torchpdhg._regression.tables import DenseDesign, TableDesign

_DAMPING = 1e-13  # It lets collinear columns through.
_MOST_FREE = 3000  # Their normal equations are a dense matrix.
_MOST_STEPS, _STEP_WORK = 100, 1e9
_FREE_WORK = 2e6  # So little costs no more than Python does.


class Polisher:
    """Polishes only as often as keeps its cost below that of the iterations.

    Work is counted in entries of a sparse product.
    """

    def __init__(self, model: Model, record: Record) -> None:
        self._model, self._record, self._allowed = model, record, 0.0

    def polish(self, point: Assessment, spent: float) -> Assessment | None:
        """Measure a guess at the solution if it is affordable, given the work of the last round."""
        self._allowed += spent
        support = _Support(self._model, point)
        if support.work() > _FREE_WORK + (0 if self._record.converged else self._allowed):
            return None
        self._allowed = 0.0
        return self._record.measure(*support.guess())


class _Support:
    """The nonzero coefficients of a point and, under a kinked loss, its rows on the kink."""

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
        """Estimate the cost of `guess`: the Gram matrix, its factors and a few products."""
        height, size = len(self._weights), len(self._free)
        rows = height if self._rows is None else len(self._rows)
        if not rows or not 0 < size <= _MOST_FREE:
            return np.inf
        by_column = self._design.entries
        width = by_column[self._features].sum() / height
        pair = 1 / 30 if isinstance(self._design, DenseDesign) else 5
        return rows * width * (pair * width + 20) + size**2 * (size / 30 + 30) + 6 * by_column.sum()

    def guess(self) -> tuple[np.ndarray, np.ndarray]:
        """Return an x and a y that lie in the domain, but may be no better than the point's."""
        design, free = self._design, self._free
        weights = self._weights if self._rows is None else self._weights[self._rows]
        X, means = design.features(self._rows, self._features), design.means[self._features]
        gram = _gram(X, means, weights, design.intercept)
        gram[np.diag_indices_from(gram)] += self._model.penalty.l2[free]
        return self._newton(gram) if self._rows is None else self._onto_kinks(gram)

    def _newton(self, gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Descend on the support. A coefficient that would change its sign may stop at zero."""
        (design, loss, penalty), free = self._model, self._free
        x = self._point.x.copy()

        def gradient(prediction: np.ndarray) -> np.ndarray:
            pull = design.adjoint(loss.slope(prediction))
            return (pull + penalty.l1 * np.sign(x) + penalty.l2 * x)[free]

        slope = gradient(self._point.prediction)
        for _ in range(int(min(_MOST_STEPS, 1 + _STEP_WORK / len(free) ** 3))):
            step, w, l1 = _solve(gram, slope), x[free], penalty.l1[free]
            flips = (l1 > 0) & (w * (w - step) <= 0)
            if not flips.any():
                x[free] -= step
                x[free] -= _solve(gram, gradient(design.apply(x)))  # removes the rounding
                break
            reach = np.divide(w, step, out=np.full(len(w), np.inf), where=flips & (step != 0))
            share = min(reach.min(), 1.0)
            if 4 * (l1 * abs(w - step))[flips].sum() < (1 - share) ** 2 * (slope * step).sum():
                x[free] -= step  # The new signs cost less than stopping would.
                slope = l1 * (np.sign(w - step) - np.sign(w))
                continue
            kept = reach > share
            x[free] = np.where(kept, w - share * step, 0.0)
            free, gram, slope = free[kept], gram[kept][:, kept], (1 - share) * slope[kept]
            if not len(free):
                break
        return x, loss.slope(design.apply(x))

    def _onto_kinks(self, gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Move x so that the rows meet their targets, and their y to balance the penalty."""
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
