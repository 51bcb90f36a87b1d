"""A smaller task that agrees with the whole one near a point.

Columns outside the set keep a coefficient of zero. Under a piecewise linear loss, rows outside it
stay on their side of the kink, where their losses add up to a linear function. So the rows on each
side merge into their mean, as in Portnoy and Koenker's method for quantile regression (1997).
"""

import numpy as np
from scipy import sparse

from torchpdhg._regression.certificate import Assessment
from torchpdhg._regression.losses import Loss
from torchpdhg._regression.losses.piecewise_linear import PiecewiseLinear
from torchpdhg._regression.steps import RegressionStructure
from torchpdhg._regression.tables import table_design
from torchpdhg._regression.task import RegressionTask, Restatement

# A set has this many times the columns that are in the support or violate optimality, and a few.
_COLUMN_MARGIN, _SPARE_COLUMNS = 1.5, 20
MOST_SHARE = 0.5  # of the rows or the entries; a larger set saves too little to repay its copy


def choose_features(
    whole: RegressionStructure, point: Assessment, most: float = np.inf
) -> np.ndarray:
    """Return the support, and the columns nearest to entering it up to `most` in all."""
    design, _, penalty = whole.task
    count, support = len(design.means), (point.x != 0) | (penalty.threshold == 0)
    margin = penalty.threshold * (1 - np.where(support, 0, penalty.dual_norm(-point.dual.ATy)))
    distance = np.where(support, -np.inf, margin * whole.column_steps**0.5)[:count]
    distance[design.squared_norms[:count] == 0] = np.inf
    wanted = _COLUMN_MARGIN * (distance < 0).sum() + _SPARE_COLUMNS
    return smallest(distance, int(min(wanted, most, max((distance < np.inf).sum(), 1))))


def smallest(values: np.ndarray, count: int) -> np.ndarray:
    """Return the positions of the smallest values, in order."""
    if count >= len(values):
        return np.arange(len(values))
    return np.sort(np.argpartition(values, count)[:count])


def working_set(
    task: RegressionTask, rows: np.ndarray | None, features: np.ndarray, point: Assessment
) -> Restatement | None:
    """Cut out the features and the rows, or all rows, if that can be done and saves enough."""
    whole, loss, _ = task
    columns = np.append(features, len(whole.means)) if whole.intercept else features
    most_entries = whole.entries[features].sum() > MOST_SHARE * whole.entries.sum()
    many_features = len(features) > MOST_SHARE**2 * len(whole.entries)
    if rows is None and (len(features) == len(whole.entries) or (most_entries and many_features)):
        return None
    if (penalty := task.penalty.restricted(columns)) is None:
        return None

    X, weights = whole.features(rows, features), whole.weights
    shares: list[np.ndarray] = []
    if rows is not None:
        loss, shares, totals = _merged(loss, rows, point.Ax)
        # Merged rows stay far from their kink, so they should not shorten the steps.
        weights = np.append(weights[rows], [weights[rows].mean()] * len(shares))
    if shares:
        means = np.array([whole.adjoint(share)[features] for share in shares])
        means += whole.means[features]
        X = sparse.vstack([X, sparse.csr_array(means)]) if sparse.issparse(X) else np.r_[X, means]
    design = table_design(X, weights, whole.intercept, whole.device)
    # The set is centred on its own means, and the intercept makes up for that.
    recentring = design.means - whole.means[features]

    def extend(small_x: np.ndarray, small_y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x = np.zeros(len(whole.squared_norms))
        x[columns] = small_x
        if whole.intercept:
            x[-1] -= (recentring * small_x[:-1]).sum()
        if rows is None:
            return x, small_y
        y = np.zeros(len(whole.weights))
        y[rows] = small_y[: len(rows)]
        for share, total in zip(shares, small_y[len(rows) :], strict=True):
            y += total * share
        return x, y

    x, small = point.x[columns], RegressionTask(design, loss, penalty)
    if whole.intercept:
        x[-1] += (recentring * x[:-1]).sum()
    if rows is None:
        return Restatement(small, x, point.y, extend)
    # A column that the set barely touches would take steps that upset the other rows.
    full = whole.squared_norms[columns]
    sizes = np.maximum(design.squared_norms, weights.sum() / whole.weights.sum() / 2 * full)
    steps = 1 / np.where(sizes > 0, sizes, 1.0)
    shortening = float(np.median((full * steps)[full > 0])) ** 0.5 if full.any() else 1.0
    return Restatement(small, x, np.append(point.y[rows], totals), extend, steps, shortening)


def _merged(
    loss: Loss, rows: np.ndarray, Ax: np.ndarray
) -> tuple[Loss, list[np.ndarray], np.ndarray]:
    """Return the loss of `rows` and of one more row for the others on each side of the kink.

    With it come the share that each row has in those merged rows, and their y.
    """
    (left, right), slopes = loss.slopes, loss.derivative(Ax)
    slopes[rows] = 0
    sides = [side for side in (slopes.clip(None, 0), slopes.clip(0, None)) if side.any()]
    totals, shares = np.array([side.sum() for side in sides]), [side / side.sum() for side in sides]
    merged = PiecewiseLinear(
        np.append(loss.kink[rows], [(share * loss.kink).sum() for share in shares]),
        np.append(left[rows], totals.clip(None, 0)),
        np.append(right[rows], totals.clip(0, None)),
    )
    return merged, shares, totals
