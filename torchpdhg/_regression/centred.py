"""A model with a kinked loss and no intercept, restated so that its columns are centred.

The means of the columns give A one large singular value, which shortens every step. So the model
gets an intercept b after all, and one more row, without features, whose loss holds b at zero.
"""

import numpy as np
from scipy import sparse

from torchpdhg._regression.model import KinkedLoss, Model, Penalty
from torchpdhg._regression.tables import TableDesign, table_design

_AFTER = 200  # iterations; a quicker fit would not repay the copy
_LEAST_DOMINANCE = 4
_FREE_ENTRIES = 2**21
_ROW_SIZE = 0.3  # the new row's squared norm, where each column's is one
_SPARE_SLOPE = 0.05  # as a share of all other slopes


def worth_centring(model: Model, column_steps: np.ndarray, whole: Model, iterations: int) -> bool:
    """Say whether a fit has been slow enough, its means matter, and a copy is small enough."""
    design = model.design
    assert isinstance(design, TableDesign)
    assert isinstance(whole.design, TableDesign)
    return bool(
        not design.intercept
        and iterations >= _AFTER
        and design.entries.sum() <= max(whole.design.entries.sum() / 4, _FREE_ENTRIES)
        and _dominance(design, column_steps) >= _LEAST_DOMINANCE
    )


class Centred:
    """The restated model, with the attributes and the methods of a `WorkingSet`.

    The arguments are those of `Whitened`.
    """

    ratio_factor = 1.0

    def __init__(self, model: Model, column_steps: np.ndarray, y: np.ndarray) -> None:
        design, loss, penalty = model
        assert isinstance(design, TableDesign)
        assert isinstance(loss, KinkedLoss)
        X = design.features(None, np.arange(len(design.means)))
        if sparse.issparse(X):
            X.resize((X.shape[0] + 1, X.shape[1]))
        else:
            X = np.vstack([X, 0 * X[0]])
        total = design.weights.sum()
        weight = _ROW_SIZE * total / (1 + _dominance(design, column_steps))
        # The new row's y is −Σy. If that outgrows the slope, the next round has a steeper one.
        slope = 2 * abs(y.sum()) + _SPARE_SLOPE * (loss.right - loss.left).sum()
        left, right = np.append(loss.left, -slope), np.append(loss.right, slope)
        self.model = Model(
            table_design(X, np.append(design.weights, weight), True, design.device),
            KinkedLoss(np.append(loss.target, 0), left, right),
            Penalty(np.append(penalty.l1, 0), np.append(penalty.l2, 0)),
        )
        self.column_steps = np.append(column_steps, 1 / total)

    def restrict(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return this model's x and y for the given one's."""
        return np.append(x, (self.model.design.means * x).sum()), np.append(y, -y.sum())

    def extend(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Undo `restrict`."""
        return x[:-1], y[:-1]


def _dominance(design: TableDesign, column_steps: np.ndarray) -> float:
    """Return the squared singular value that the means give A, where each column's norm is one."""
    return float((design.adjoint(design.weights) ** 2 * column_steps).sum() / design.weights.sum())
