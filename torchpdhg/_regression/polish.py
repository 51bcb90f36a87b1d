"""Under a loss with a kink, solves the equations of the rows that lie on it.

That ends a fit once those rows and the support are the right ones.
"""

import numpy as np

from torchpdhg._regression.certificate import Assessment
from torchpdhg._regression.record import Record
from torchpdhg._regression.tables import TableDesign
from torchpdhg._regression.task import RegressionTask
from torchpdhg._sparse.cholesky import Cholesky

AT_SLOPE = 1e-6  # of the distance between a row's slopes: a y so near to one counts as equal
_MOST_FREE = 3000  # Their normal equations are a dense matrix.
_FREE_WORK = 2e6  # This much is spent even after convergence, which makes small fits exact.


class Polisher:
    """Polishes only as often as keeps its cost below that of the iterations.

    It saves most on correlated columns and at tight tolerances. Work is counted in entries of a
    sparse product.
    """

    def __init__(self, task: RegressionTask, record: Record) -> None:
        self._task, self._record, self._allowed = task, record, 0.0

    def polish(self, point: Assessment, spent: float) -> None:
        """Measure a guess at the solution if it is affordable, given the work of the last round."""
        self._allowed += spent
        support = _Support(self._task, point)
        if support.work() <= _FREE_WORK + (0 if self._record.converged else self._allowed):
            self._allowed = 0.0
            self._record.measure(*support.guess())


class _Support:
    """The nonzero coefficients of a point, and its rows on the kink."""

    def __init__(self, task: RegressionTask, point: Assessment) -> None:
        design, loss, penalty = self._task = task
        self._point = point
        self._free = np.flatnonzero(((point.x != 0) | penalty.is_free) & (design.squared_norms > 0))
        self._features = self._free[self._free < design.width]
        # The rows on their kink have a y strictly between the slopes.
        left, right = loss.slopes
        self._weights = np.minimum(point.y - left, right - point.y)
        self._weights[self._weights <= AT_SLOPE * (right - left)] = 0

    def work(self) -> float:
        """Estimate the cost of `guess`: the Gram matrix, its factors and a few products."""
        design, size = self._task.design, len(self._free)
        rows = design.total(self._weights > 0)
        if not rows or not 0 < size <= _MOST_FREE:
            return np.inf
        width = design.entries[self._features].sum() / design.height
        pairs = width / 30 if design.is_dense else 5 * width
        return rows * width * (pairs + 20) + size**2 * (size / 30 + 30) + 6 * design.entries.sum()

    def guess(self) -> tuple[np.ndarray, np.ndarray]:
        """Move x so that the rows lie on their kinks, and their y to balance the penalty."""
        (design, loss, penalty), point = self._task, self._point
        primal = design.adjoint(self._weights * (point.Ax - loss.kink))
        dual = design.adjoint(point.y) + penalty.threshold * np.sign(point.x)
        (factor := Cholesky()).append(self._gram())
        steps = np.zeros((2, len(point.x)))
        steps[:, self._free] = factor.solve(np.column_stack([primal, dual])[self._free]).T
        steps = design.common(steps)
        y = point.y - self._weights * design.apply(steps[1])
        return point.x - steps[0], y.clip(*loss.slopes)

    def _gram(self) -> np.ndarray:
        """Return Aᵀ·diag(weights)·A on the support."""
        design, size = self._task.design, len(self._free)
        assert isinstance(design, TableDesign)
        rows = np.union1d(np.flatnonzero(self._weights), [0])  # A rank needs one at least.
        weights = self._weights[rows]
        cut = design.like(design.features(rows, self._features), weights, design.intercept)
        gram = cut.gram(np.arange(size), 0, weights)
        if design.intercept:  # The cut is centred on its own means.
            excess = np.append(cut.means - design.means[self._features], 1.0)
            gram[-1, -1] = 0
            gram += cut.total_weight * np.outer(excess, excess)
        return gram
