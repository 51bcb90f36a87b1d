"""Solves the optimality equations on the support, which ends a fit once that support is right."""

from typing import Any

import numpy as np
from scipy import linalg, sparse

from torchpdhg._regression.certificate import Assessment
from torchpdhg._regression.record import Record
from torchpdhg._regression.tables import DenseDesign
from torchpdhg._regression.task import RegressionTask

AT_SLOPE = 1e-6  # of the distance between a row's slopes: a y so near to one counts as equal
_DAMPING = 1e-13  # It lets collinear columns through.
_MOST_FREE = 3000  # Their normal equations are a dense matrix.
# Limits on the Newton steps. Allowing more than one halves the time on correlated columns.
_MOST_STEPS, _STEP_WORK = 100, 1e9
_FREE_WORK = 2e6  # This much is spent even after convergence, which makes small fits exact.


class Polisher:
    """Polishes only as often as keeps its cost below that of the iterations.

    It needs a quadratic or piecewise linear loss and a piecewise quadratic penalty, and saves most
    on correlated columns and at tight tolerances. Work is counted in entries of a sparse product.
    """

    def __init__(self, task: RegressionTask, record: Record) -> None:
        self._task, self._record, self._allowed = task, record, 0.0

    def polish(self, point: Assessment, spent: float) -> Assessment | None:
        """Measure a guess at the solution if it is affordable, given the work of the last round."""
        _, loss, penalty = self._task
        if not (penalty.piecewise_quadratic and (loss.quadratic or loss.kink is not None)):
            return None
        self._allowed += spent
        support = _Support(self._task, point)
        if support.work() > _FREE_WORK + (0 if self._record.converged else self._allowed):
            return None
        self._allowed = 0.0
        return self._record.measure(*support.guess())


class _Support:
    """The nonzero coefficients of a point and, under a loss with a kink, its rows on the kink."""

    def __init__(self, task: RegressionTask, point: Assessment) -> None:
        design, loss, penalty = self._task = task
        self._design, self._point = design, point
        free = (point.x != 0) | (penalty.threshold == 0)
        self._free = np.flatnonzero(free & (design.squared_norms > 0))
        self._features = self._free[self._free < len(design.means)]
        self._rows: np.ndarray | None = None
        self._weights = loss.curvature
        if loss.kink is not None:
            # The rows on their kink have a y strictly between the slopes.
            left, right = loss.slopes
            self._weights = np.minimum(point.y - left, right - point.y)
            self._weights[self._weights <= AT_SLOPE * (right - left)] = 0
            self._rows = np.flatnonzero(self._weights)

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
        gram[np.diag_indices_from(gram)] += self._task.penalty.curvature[free]
        return self._newton(gram) if self._rows is None else self._onto_kinks(gram)

    def _newton(self, gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Descend on the support. A coefficient that would change its sign may stop at zero."""
        (design, loss, penalty), free = self._task, self._free
        x = self._point.x.copy()

        def gradient(prediction: np.ndarray) -> np.ndarray:
            ATy = design.adjoint(loss.derivative(prediction))
            return (ATy + penalty.threshold * np.sign(x) + penalty.curvature * x)[free]

        slope = gradient(self._point.Ax)
        for _ in range(int(min(_MOST_STEPS, 1 + _STEP_WORK / len(free) ** 3))):
            step, w, l1 = _solve(gram, slope), x[free], penalty.threshold[free]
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
        return x, loss.derivative(design.apply(x))

    def _onto_kinks(self, gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Move x so that the rows lie on their kinks, and their y to balance the penalty."""
        (design, loss, penalty), point = self._task, self._point
        primal = design.adjoint(self._weights * (point.Ax - loss.kink))
        dual = design.adjoint(point.y) + penalty.threshold * np.sign(point.x)
        steps = np.zeros((2, len(point.x)))
        steps[:, self._free] = _solve(gram, np.column_stack([primal, dual])[self._free]).T
        y = point.y - self._weights * design.apply(steps[1])
        return point.x - steps[0], y.clip(*loss.slopes)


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
