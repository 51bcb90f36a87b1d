"""A small model with a kinked loss, restated so that its columns are orthogonal.

Diagonal steps cannot undo correlation between columns. But l1·|wⱼ| is the kinked loss of one more
row, and once no penalty is left, any linear change of variables is allowed.
"""

import numpy as np
from scipy import sparse

from torchpdhg._regression.model import KinkedLoss, Model, Penalty
from torchpdhg._regression.tables import DenseDesign, TableDesign

_DAMPING = 1e-12  # It lets collinear columns through.
_SHORTEST_ROW = 0.03  # of its column's norm
_AFTER = 300  # iterations, divided by the density of the model
_MOST_COLUMNS, _FREE_ENTRIES = 1000, 2**18


def worth_whitening(model: Model, whole: Model, iterations: int) -> bool:
    """Say whether a fit has been slow enough, and a dense copy of `model` is small enough."""
    design = model.design
    assert isinstance(design, TableDesign)
    assert isinstance(whole.design, TableDesign)
    size = len(design.weights) * len(design.spreads)
    return bool(
        iterations * design.entries.sum() >= _AFTER * size
        and len(design.spreads) <= _MOST_COLUMNS
        and size <= max(2 * whole.design.entries.sum(), _FREE_ENTRIES)
    )


class Whitened:
    """The restated model, with the attributes and the methods of a `WorkingSet`.

    Args:
        model: The model to restate.
        column_steps: The inverse squared norms that its columns are taken to have.
        y: A recent dual point, which tells the size of such points.
    """

    ratio_factor = 1.0

    def __init__(self, model: Model, column_steps: np.ndarray, y: np.ndarray) -> None:
        design, loss, penalty = model
        assert isinstance(design, TableDesign)
        assert isinstance(loss, KinkedLoss)
        X = design.features(None, np.arange(len(design.means)))
        A = (X.toarray() if sparse.issparse(X) else X) - design.means
        if design.intercept:
            A = np.column_stack([A, np.ones(len(A))])
        self._design, self._penalised = design, np.flatnonzero(penalty.l1)

        # A new row gets the weight and, as far as it can, a y as large as an ordinary one's.
        l1, weight = penalty.l1[self._penalised], design.weights.mean()
        slope = np.median(abs(y[y != 0])) if y.any() else (loss.right - loss.left).mean()
        norms = (column_steps * weight) ** -0.5
        longest = norms[self._penalised]
        self._lengths = (l1 / slope).clip(_SHORTEST_ROW * longest, longest)
        self._slopes = l1 / self._lengths
        A = np.vstack([A, np.eye(len(norms))[self._penalised] * self._lengths[:, None]]) / norms
        weights = np.append(design.weights, np.full(len(l1), weight))

        values, vectors = np.linalg.eigh(A.T @ (weights[:, None] * A))
        roots = np.sqrt(values.clip(_DAMPING * values[-1], None))
        self._to_old, self._to_new = vectors / roots / norms[:, None], (vectors * roots).T * norms
        self.model = Model(
            DenseDesign(A @ (vectors / roots), weights, False, design.device),
            KinkedLoss(
                np.append(loss.target, 0 * l1),
                np.append(loss.left, -self._slopes),
                np.append(loss.right, self._slopes),
            ),
            Penalty(0 * norms, 0 * norms),
        )
        # A collinear direction is only rounding, which a step fitted to its norm would blow up.
        self.column_steps = np.ones(len(norms))

    def restrict(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return this model's x and y for the given one's."""
        w, balance = x[self._penalised], -self._design.adjoint(y)[self._penalised] / self._lengths
        extra = np.where(w, np.sign(w) * self._slopes, balance.clip(-self._slopes, self._slopes))
        return self._to_new @ x, np.append(y, extra)

    def extend(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Undo `restrict`. A coefficient whose row lies on its kink is zero."""
        rows = len(self._design.weights)
        zeros = self._penalised[abs(y[rows:]) < self._slopes]
        # The other coefficients make up for them, so that the predictions move least.
        normals = self._to_old[zeros] / np.linalg.norm(self._to_old[zeros], axis=1, keepdims=True)
        x = self._to_old @ (x - np.linalg.lstsq(normals, normals @ x, rcond=None)[0])
        x[zeros] = 0
        return x, y[:rows]
