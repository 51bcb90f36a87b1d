"""A linear model's rows, shared out among ranks. Each rank has all of x and its own rows of y."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from torchpdhg._core.state import Batch
from torchpdhg._ranks import Ranks
from torchpdhg._regression.design import Design
from torchpdhg.operators import LinearOperator


@dataclass(frozen=True)
class _RowBatch(Batch):
    """Completes the solver's sums over y by those of the other ranks."""

    ranks: Ranks

    def over_all_rows(self, sums: Tensor) -> Tensor:
        return self.ranks.sum_(sums)


class _OwnRows(LinearOperator):
    """This rank's rows of A, whose adjoint is that of all rows: one all-reduce per product.

    `local` is centred on this rank's means, which exceed those of all rows by `excess`.
    """

    def __init__(self, local: LinearOperator, excess: Tensor | None, ranks: Ranks) -> None:
        super().__init__(local.in_shape, local.out_shape)
        self.local, self.excess, self._ranks = local, excess, ranks

    def _apply(self, x: Tensor) -> Tensor:
        image = self.local.apply(x)
        return image if self.excess is None else image + (self.excess * x).sum()

    def _adjoint(self, y: Tensor) -> Tensor:
        ATy = self.local.adjoint(y)
        return self._ranks.sum_(ATy if self.excess is None else ATy + self.excess * ATy[-1])


class RowDesign(Design):
    """Joins the designs that the ranks have made of their own rows."""

    def __init__(self, local: Design, weights: np.ndarray, ranks: Ranks) -> None:
        super().__init__(weights, local.intercept, local.device)
        self._local, self._ranks, self._own_weight = local, ranks, float(weights.sum())
        self.means = self.common(local.means)
        excess = np.append(local.means - self.means, [0.0] * self.intercept)
        own = local.squared_norms * (self._own_weight > 0) + self._own_weight * excess**2
        self.squared_norms = ranks.sum(own)
        shift = self.tensor(excess) if self.intercept else None
        self.operator, self.batch = _OwnRows(local.operator, shift, ranks), _RowBatch((), ranks)

    def number(self, value: Any) -> Any:
        """Wait for it, so that all ranks take the same shortcuts and send the same messages."""
        return value.item()

    def total(self, by_row: Any) -> float:
        return float(self._ranks.sum([float(by_row.sum())])[0])

    def largest(self, by_row: Any) -> float:
        return float(self._ranks.max([float(by_row.max())])[0])

    def common(self, estimate: Any) -> Any:
        """Return the weighted mean over the ranks, and exactly their value where they agree."""
        own = np.atleast_1d(np.asarray(estimate, float))
        extremes = self._ranks.max(np.where(self._own_weight > 0, [own, -own], -np.inf))
        mean = self._ranks.sum(self._own_weight * own) / self.total(self.weights)
        return np.where(extremes[0] == -extremes[1], extremes[0], mean).reshape(np.shape(estimate))

    def row_sizes(self, scale: Any) -> Any:
        return self._local.row_sizes(scale)
