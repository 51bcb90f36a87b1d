"""Two restatements of a piecewise linear task that mend what diagonal steps cannot.

Each costs a copy, so it is used only once a fit has proven slow. `entries` counts those of the
whole X, and `iterations` those of the fit so far.
"""

import numpy as np
from scipy import sparse

from torchpdhg._regression.losses import Loss
from torchpdhg._regression.losses.piecewise_linear import PiecewiseLinear
from torchpdhg._regression.penalties.elastic_net import ElasticNet
from torchpdhg._regression.round import Round
from torchpdhg._regression.tables import TableDesign
from torchpdhg._regression.task import RegressionTask, Restatement

_WHITEN_AFTER, _CENTRE_AFTER = 300, 200  # iterations; the first is divided by the density
_MOST_WHITENED = 1000  # columns; their Gram matrix is decomposed
_SMALL_DENSE, _SMALL_COPY = 2**18, 2**21  # entries that may be copied however small X is
_DAMPING = 1e-12  # It lets collinear columns through.
_SHORTEST_ROW = 0.03  # of its column's norm; with shorter ones a tiny penalty converges slowly
_LEAST_DOMINANCE = 4  # of the means, below which centring lengthens the steps too little
_ROW_SIZE = 0.3  # the squared norm of the row that holds the intercept, where a column's is one
_SPARE_SLOPE = 0.05  # of that row, as a share of all other slopes


def whitened(this: Round, entries: int, iterations: int) -> Restatement | None:
    """Make the columns orthogonal, which undoes correlation between features.

    l1·|wⱼ| is the loss of one more row, and once no penalty is left, any linear change of variables
    is allowed. On nearly collinear columns this takes several times fewer iterations.
    """
    (design, loss, penalty), x, y = this.structure.task, this.x, this.y
    assert isinstance(design, TableDesign)
    height, width, own = design.height, len(x), len(y)
    slow = iterations * design.entries.sum() >= _WHITEN_AFTER * height * width
    if not slow or width > _MOST_WHITENED or height * width > max(2 * entries, _SMALL_DENSE):
        return None
    X = design.features(None, np.arange(design.width))
    A = (X.toarray() if sparse.issparse(X) else X) - design.means
    if design.intercept:
        A = np.column_stack([A, np.ones(own)])

    # A new row gets the weight and, as far as it can, a y as large as an ordinary one's. Every rank
    # holds a share of it.
    penalised, weight = np.flatnonzero(penalty.threshold), design.total_weight / height
    slope = np.median(abs(y[y != 0])) if y.any() else (loss.slopes[1] - loss.slopes[0]).mean()
    slope, share = design.common(slope), 1 / design.ranks.count
    l1, norms = penalty.threshold[penalised], (this.structure.column_steps * weight) ** -0.5
    lengths = (l1 / slope).clip(_SHORTEST_ROW * norms[penalised], norms[penalised])
    A = np.vstack([A, np.eye(width)[penalised] * lengths[:, None]]) / norms
    weights, slopes = np.append(design.weights, [share * weight] * len(l1)), share * l1 / lengths

    values, vectors = np.linalg.eigh(design.summed(A.T @ (weights[:, None] * A)))
    roots = np.sqrt(values.clip(_DAMPING * values[-1], None))
    to_old, to_new = vectors / roots / norms[:, None], (vectors * roots).T * norms
    orthogonal = design.like(A @ (vectors / roots), weights, False)
    task = RegressionTask(orthogonal, _with_rows(loss, slopes), ElasticNet(0 * x, 0 * x))

    def extend(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # A coefficient whose row lies on its kink is zero. The others make up for it, so that the
        # predictions move least.
        zeros = penalised[abs(y[own:]) < slopes]
        normals = to_old[zeros] / np.linalg.norm(to_old[zeros], axis=1, keepdims=True)
        x = to_old @ (x - np.linalg.lstsq(normals, normals @ x, rcond=None)[0])
        x[zeros] = 0
        return design.common(x), y[:own]

    balance = (-share * design.adjoint(y)[penalised] / lengths).clip(-slopes, slopes)
    extra = np.where(x[penalised], np.sign(x[penalised]) * slopes, balance)
    # A collinear direction is only rounding, which a step fitted to its norm would blow up.
    return Restatement(task, to_new @ x, np.append(y, extra), extend, np.ones(width))


def centred(this: Round, entries: int, iterations: int) -> Restatement | None:
    """Centre the columns of a task without an intercept, and keep them sparse.

    The means give A one large singular value, which shortens every step. So the task gets an
    intercept after all, and one more row, without features, whose loss holds it at zero. On
    large sets of binary features this takes several times fewer iterations.
    """
    (design, loss, penalty), steps = this.structure.task, this.structure.column_steps
    large = design.entries.sum() > max(entries / 4, _SMALL_COPY)
    if design.intercept or large or iterations < _CENTRE_AFTER:
        return None
    assert isinstance(design, TableDesign)
    total, share = design.total_weight, 1 / design.ranks.count
    # The squared singular value that the means give A, where each column's norm is one.
    dominance = (design.adjoint(design.weights) ** 2 * steps).sum() / total
    if dominance < _LEAST_DOMINANCE:
        return None
    X = design.features(None, np.arange(design.width))
    if sparse.issparse(X):
        X.resize((X.shape[0] + 1, X.shape[1]))
    else:
        X = np.vstack([X, 0 * X[0]])
    weights = np.append(design.weights, share * _ROW_SIZE * total / (1 + dominance))
    # The new row's y is −Σy. If that outgrows the slope, the next round has a steeper one.
    balance = -design.total(this.y)
    slope = 2 * abs(balance) + _SPARE_SLOPE * design.total(loss.slopes[1] - loss.slopes[0])
    design, l1 = design.like(X, weights, True), np.append(penalty.threshold, 0)
    task = RegressionTask(design, _with_rows(loss, np.array(share * slope)), ElasticNet(l1, 0 * l1))
    x, y = design.join(this.x, 0.0), np.append(this.y, share * balance)
    return Restatement(task, x, y, lambda x, y: (x[:-1], y[:-1]), np.append(steps, 1 / total))


def _with_rows(loss: Loss, slopes: np.ndarray) -> Loss:
    """Add rows whose loss is slope·|prediction|."""
    left, right = loss.slopes
    kink = np.append(loss.kink, 0 * slopes)
    return PiecewiseLinear(kink, np.append(left, -slopes), np.append(right, slopes))
