"""A smaller task that agrees with the whole one near a point.

Columns outside the set keep a coefficient of zero. Under a piecewise linear loss, rows outside it
stay on their side of the kink, where their losses add up to a linear function. So the rows on each
side merge into their mean, as in Portnoy and Koenker's method for quantile regression (1997).
Each rank merges its own.
"""

import numpy as np
from scipy import sparse

from torchpdhg._regression.arrays import smallest
from torchpdhg._regression.certificate import Assessment
from torchpdhg._regression.design import Design
from torchpdhg._regression.losses import Loss
from torchpdhg._regression.losses.piecewise_linear import PiecewiseLinear
from torchpdhg._regression.tables import TableDesign
from torchpdhg._regression.task import RegressionTask, Restatement

# A set has this many times the columns that are in the support or violate optimality, and a few.
_COLUMN_MARGIN, _SPARE_COLUMNS = 1.5, 20
MOST_SHARE = 0.5  # of the rows or the entries; a larger set saves too little to repay its copy


def choose_features(
    task: RegressionTask, point: Assessment, column_steps: np.ndarray, most: float = np.inf
) -> np.ndarray:
    """Return the support, and the features nearest to entering it up to `most` in all."""
    design, _, penalty = task
    support = (point.x != 0) | penalty.is_free
    distance = np.where(support, -np.inf, penalty.margin(-point.dual.ATy) * column_steps**0.5)
    distance[design.squared_norms == 0] = np.inf
    distance = distance.reshape(design.outputs, -1)[:, : design.width].min(0)
    wanted = _COLUMN_MARGIN * (distance < 0).sum() + _SPARE_COLUMNS
    return smallest(distance, int(min(wanted, most, max((distance < np.inf).sum(), 1))))


def grown_features(
    task: RegressionTask, point: Assessment, first: int, growth: int
) -> tuple[np.ndarray, bool]:
    """Choose at most `first` columns or `growth` times the support, and say whether others wait.

    From zero, far more columns violate optimality than end in the support.
    """
    design, _, penalty = task
    support = ((point.x != 0) | penalty.is_free).reshape(design.outputs, -1).any(0)
    most = max(first // design.outputs, growth * int(support.sum()), 1)
    steps = 1 / penalty.pooled(np.where(design.squared_norms > 0, design.squared_norms, 1.0))
    features = choose_features(task, point, steps, most)
    return features, len(features) == most


def needed_columns(task: RegressionTask, point: Assessment) -> tuple[np.ndarray, int]:
    """Return the columns that a set must hold to be used again, and how many of them may enter.

    This is the strong rule of Tibshirani et al. (2012): the slopes of the other columns are
    expected to move no further than those of the support must.
    """
    (design, _, penalty), support = task, point.x != 0
    margin, threshold = penalty.margin(-point.dual.ATy), penalty.threshold[support].sum()
    excess = -(margin + penalty.curvature * abs(point.x))[support].sum()
    reach = max(excess, 0) / threshold * penalty.threshold if threshold else 0.0
    needed = (support | penalty.is_free | (margin < reach)) & (design.squared_norms > 0)
    return np.flatnonzero(needed), int(np.count_nonzero(needed & (margin < 0) & ~support))


def columns_of(design: Design, features: np.ndarray) -> np.ndarray:
    """Return where some features and the intercept are in x."""
    own = np.append(features, design.width) if design.intercept else features
    return np.add.outer((design.width + design.intercept) * np.arange(design.outputs), own).ravel()


def saves_enough(design: Design, features: np.ndarray) -> bool:
    most_entries = design.entries[features].sum() > MOST_SHARE * design.entries.sum()
    many_features = len(features) > MOST_SHARE**2 * design.width
    return len(features) < design.width and not (most_entries and many_features)


def narrowed(whole: Design, small: Design, features: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Carry x over to a set, whose intercept makes up for its being centred on other means."""
    w, intercept = whole.split(x)
    return small.join(w[..., features], intercept)


def widened(whole: Design, small: Design, features: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Undo `narrowed`."""
    w, (own, intercept) = np.zeros_like(whole.means), small.split(x)
    w[..., features] = own
    return whole.join(w, intercept)


def working_set(
    task: RegressionTask, rows: np.ndarray | None, features: np.ndarray, point: Assessment
) -> Restatement | None:
    """Cut out the features and the rows, or all rows, if that saves enough."""
    (whole, loss, _), columns = task, columns_of(task.design, features)
    if rows is None and not saves_enough(whole, features):
        return None
    penalty = task.penalty.restricted(columns)
    assert isinstance(whole, TableDesign)
    assert penalty is not None

    X, weights = whole.features(rows, features), whole.weights
    shares: list[np.ndarray] = []
    if rows is not None:
        loss, shares, totals = _merged(loss, rows, point.Ax)
        # Merged rows stay far from their kink, so they should not shorten the steps.
        weights = np.append(weights[rows], [weights[rows].mean()] * len(shares))
    if shares:
        means = np.array([whole.own_adjoint(share)[features] for share in shares])
        means += whole.means[features]
        X = sparse.vstack([X, sparse.csr_array(means)]) if sparse.issparse(X) else np.r_[X, means]
    design = whole.like(X, weights, whole.intercept)

    def extend(small_x: np.ndarray, small_y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x = widened(whole, design, features, small_x)
        if rows is None:
            return x, small_y
        y = np.zeros(len(whole.weights))
        y[rows] = small_y[: len(rows)]
        for share, total in zip(shares, small_y[len(rows) :], strict=True):
            y += total * share
        return x, y

    x, small = narrowed(whole, design, features, point.x), RegressionTask(design, loss, penalty)
    if rows is None:
        return Restatement(small, x, point.y, extend)
    # A column that the set barely touches would take steps that upset the other rows.
    full = whole.squared_norms[columns]
    sizes = np.maximum(design.squared_norms, design.total_weight / whole.total_weight / 2 * full)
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
