"""A smaller linear model that agrees with the whole one near a point.

Columns outside the set keep a coefficient of zero. Under a kinked loss, rows outside it stay on
their side of the kink, where their losses add up to a linear function. So the rows on each side
merge into their mean, as in Portnoy and Koenker's method for quantile regression (1997).
"""

import numpy as np
from scipy import sparse

from torchpdhg._regression.certificate import Assessment
from torchpdhg._regression.model import KinkedLoss, Model, Penalty
from torchpdhg._regression.tables import TableDesign, table_design


class WorkingSet:
    """The model on some features and on some rows, or on all rows if `rows` is None.

    Attributes:
        model: The smaller model.
        ratio_factor: What turns the whole model's ω into the set's, whose columns are shorter.
        column_steps: The steps of the set's columns, if they differ from the usual ones.
    """

    def __init__(
        self, model: Model, rows: np.ndarray | None, features: np.ndarray, point: Assessment
    ) -> None:
        design, loss, penalty = model
        assert isinstance(design, TableDesign)
        self._whole, self._rows, self._features = design, rows, features
        self._columns = np.append(features, len(design.means)) if design.intercept else features
        # The share that each row has in a merged one, and the sum of their y.
        self._shares: list[np.ndarray] = []
        self._totals = np.empty(0)
        weights = design.weights
        if rows is not None:
            assert isinstance(loss, KinkedLoss)
            loss = self._merge(loss, rows, loss.slope(point.prediction))
            # Merged rows stay far from their kink, so they should not shorten the steps.
            weights = np.append(weights[rows], [weights[rows].mean()] * len(self._totals))
        X = design.features(rows, features)
        if self._shares:
            merged = np.array([design.adjoint(share)[features] for share in self._shares])
            merged += design.means[features]
            stack = sparse.vstack if sparse.issparse(X) else np.vstack
            X = stack([X, sparse.csr_array(merged) if sparse.issparse(X) else merged])
        self._design = table_design(X, weights, design.intercept, design.device)
        self.model = Model(
            self._design, loss, Penalty(penalty.l1[self._columns], penalty.l2[self._columns])
        )
        spreads, self.column_steps = self._design.spreads, None
        if rows is not None:
            # A column that the set barely touches would take steps that upset the other rows.
            share = weights.sum() / design.weights.sum()
            spreads = np.maximum(spreads, share / 2 * design.spreads[self._columns])
            self.column_steps = 1 / np.where(spreads > 0, spreads, 1.0)
        used = (spreads > 0) & (design.spreads[self._columns] > 0)
        shortening = design.spreads[self._columns][used] / spreads[used]
        self.ratio_factor = float(np.median(shortening)) ** 0.5 if used.any() else 1.0

    def restrict(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the small model's x and y for the whole model's."""
        small = x[self._columns]
        if self._design.intercept:
            small[-1] += self._recentring(small)
        return small, y if self._rows is None else np.append(y[self._rows], self._totals)

    def extend(self, small_x: np.ndarray, small_y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Undo `restrict`."""
        x = np.zeros(len(self._whole.spreads))
        x[self._columns] = small_x
        if self._design.intercept:
            x[-1] -= self._recentring(small_x)
        if self._rows is None:
            return x, small_y
        y = np.zeros(len(self._whole.weights))
        y[self._rows] = small_y[: len(self._rows)]
        for share, total in zip(self._shares, small_y[len(self._rows) :], strict=True):
            y += total * share
        return x, y

    def _merge(self, loss: KinkedLoss, rows: np.ndarray, slopes: np.ndarray) -> KinkedLoss:
        """Return the loss of `rows`, and of one more row for the others on each side."""
        slopes[rows] = 0
        sides = [side for side in (slopes.clip(None, 0), slopes.clip(0, None)) if side.any()]
        self._totals = np.array([side.sum() for side in sides])
        self._shares = [side / side.sum() for side in sides]
        return KinkedLoss(
            np.append(loss.target[rows], [(share * loss.target).sum() for share in self._shares]),
            np.append(loss.left[rows], self._totals.clip(None, 0)),
            np.append(loss.right[rows], self._totals.clip(0, None)),
        )

    def _recentring(self, small_x: np.ndarray) -> float:
        """Return what the intercept gains because the set is centred on its own means."""
        moved = self._design.means - self._whole.means[self._features]
        return float((moved * small_x[:-1]).sum())
