"""The design of a model that predicts one number for each class, all from the same features."""

from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from torch import Tensor

from torchpdhg._regression.design import Design
from torchpdhg._regression.tables import TableDesign
from torchpdhg.operators import LinearOperator


class _ForEachClass(LinearOperator):
    """One product with a batch, which reads X once for all classes.

    `excess` has a row for each class: how far its means exceed those on which A is centred.
    """

    def __init__(self, A: LinearOperator, excess: Tensor) -> None:
        super().__init__(excess.numel(), len(excess) * A.out_shape[0])
        self.A, self.excess = A, excess

    def _apply(self, x: Tensor) -> Tensor:
        x = x.view_as(self.excess)
        return (self.A.apply(x) - (self.excess * x).sum(1, keepdim=True)).reshape(-1)

    def _adjoint(self, y: Tensor) -> Tensor:
        ATy = self.A.adjoint(y.view(len(self.excess), -1))
        return (ATy - self.excess * ATy[:, -1:]).reshape(-1)


class ClassDesign(Design):
    """`weights` has a row for each class, by which that class's columns are centred and scaled."""

    def __init__(self, base: TableDesign, weights: np.ndarray) -> None:
        super().__init__(weights.ravel(), base.intercept, base.device, base.ranks)
        self._base, self.outputs, self.is_dense = base, len(weights), base.is_dense
        self.entries = self.outputs * base.entries
        totals = self.summed(weights.sum(1))[:, None]
        excess = np.zeros((self.outputs, len(base.squared_norms)))
        if self.intercept:
            excess[:, :-1] = [base.adjoint(row)[:-1] for row in weights]
            excess /= np.where(totals > 0, totals, 1.0)
        self.means = base.means + excess[:, : base.width]
        squares = np.array([base.squares(row) for row in weights]) * (base.squared_norms > 0)
        self.squared_norms = np.maximum(squares - totals * excess**2, 1e-12 * squares).ravel()
        self.operator = _ForEachClass(base.operator, self.tensor(excess))
        self._excess = excess

    def row_sizes(self, scale: Any) -> Any:
        return np.concatenate([self._base.row_sizes(row) for row in self._by_class(scale)])

    def restricted(self, features: np.ndarray, weights: np.ndarray) -> Design:
        base = self._base
        if len(features) < self.width:
            base = base.restricted(features, base.weights)
        return ClassDesign(base, self._by_class(weights))

    def gram(self, columns: np.ndarray, known: int, weights: np.ndarray) -> np.ndarray:
        """A sample's Hessian is diag(w) − wwᵀ/Σw, for its weights w."""
        weights, (classes, features) = (
            self._by_class(weights),
            divmod(columns, self._excess[0].size),
        )
        shares = weights / np.maximum(weights.sum(0), np.finfo(float).tiny)
        gram = np.zeros((len(columns), len(columns)))
        for j, k in combinations_with_replacement(np.unique(classes).tolist(), 2):
            first, second = np.flatnonzero(classes == j), np.flatnonzero(classes == k)
            others = np.delete(shares, j, 0).sum(0) if j == k else shares[k]
            used = np.union1d(features[first], features[second])
            used = np.union1d(used, [self.width]) if self.intercept else used
            block = self._base.gram(used, 0, weights[j] * others) * (1 if j == k else -1)
            block = self._recentred(block, j, used, features[first])
            block = self._recentred(block.T, k, used, features[second])
            gram[np.ix_(second, first)], gram[np.ix_(first, second)] = block, block.T
        return gram[:, known:]

    def _recentred(self, block: np.ndarray, k: int, used: np.ndarray, wanted: np.ndarray) -> Any:
        """Pick rows of a Gram matrix whose last row is the intercept's, centred for class k."""
        return block[np.searchsorted(used, wanted)] - np.outer(self._excess[k, wanted], block[-1])

    def _by_class(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(self.outputs, -1)
