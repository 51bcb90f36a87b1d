"""The features of a linear model as the operator A, with what the steps need to know of them.

With an intercept, A maps (w, c) to (X − 1·meansᵀ)w + c. Centred columns are orthogonal to the
intercept's, without which a column with a large mean would take very many iterations.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpdhg._core.state import Batch
from torchpdhg._ranks import Ranks
from torchpdhg._regression.arrays import host_vector, smallest
from torchpdhg._tensors import Shape, computable, to_device, widest_dtype
from torchpdhg.operators import LinearOperator

ALONE = Ranks()
_SAMPLED_ROWS = 4096  # Ranks choose a working set of rows by a sample of about so many.
_BISECTIONS = 64  # They narrow a range down to its rounding.


@dataclass(frozen=True)
class _RowBatch(Batch):
    """Completes the solver's sums over y by those of the other ranks."""

    ranks: Ranks

    def over_all_rows(self, sums: Tensor) -> Tensor:
        return self.ranks.sum_(sums)


class Design(ABC):
    """Its vectors are NumPy arrays on any device. Its methods also take tensors on that device.

    The rows may be shared out among ranks, each of which has all of x and its own rows of y. So
    whatever combines rows goes through a method here, and comes out the same on every rank.

    Attributes:
        operator: A, on the device. An intercept is its last column.
        weights: The sample weights.
        means: The weighted mean of each column of X if there is an intercept, and else zero.
        squared_norms: The weighted squared norm of each column of A.
        outputs: How many predictions a sample has. x and y hold one stretch for each.
        sample_shape: The axes that the rows had before they were flattened, if they had several.
        feature_shape: Likewise for the columns.
        entries: How many entries each column of X stores. None unless X is a matrix, from which
            working sets can be cut.
        is_dense: Whether X is an array, whose entries cost less than those of a sparse matrix.
    """

    operator: LinearOperator
    means: Any
    squared_norms: Any
    outputs: int = 1
    sample_shape: Shape = ()
    feature_shape: Shape = ()
    entries: Any = None
    is_dense: bool = False

    def __init__(
        self, weights: np.ndarray, intercept: bool, device: torch.device, ranks: Ranks = ALONE
    ) -> None:
        self.intercept, self.device, self.dtype = intercept, device, widest_dtype(device)
        self.weights, self.ranks, self._is_alone = weights, ranks, ranks.count == 1
        self.batch = Batch(()) if self._is_alone else _RowBatch((), ranks)

    @property
    def width(self) -> int:
        """The number of features."""
        return self.means.shape[-1]

    @cached_property
    def height(self) -> int:
        """The number of rows of all ranks."""
        return int(self.summed(len(self.weights)))

    @cached_property
    def total_weight(self) -> float:
        return self.total(self.weights)

    def by_column(self, by_feature: Any, of_intercept: Any = 0) -> np.ndarray:
        """Give each entry of x the value of its feature."""
        values = np.empty((self.outputs, self.width + self.intercept), np.asarray(by_feature).dtype)
        values[:, : self.width], values[:, self.width :] = by_feature, of_intercept
        return values.reshape(-1)

    def split(self, x: np.ndarray) -> tuple[np.ndarray, Any]:
        """Return the coefficients and the intercept that x stands for."""
        x = x.reshape(*self.means.shape[:-1], -1)
        if not self.intercept:
            return x, np.zeros(x.shape[:-1])
        return x[..., :-1], x[..., -1] - (self.means * x[..., :-1]).sum(-1)

    def join(self, w: np.ndarray, intercept: Any) -> np.ndarray:
        """Undo `split`."""
        return self.by_column(w, np.reshape(intercept + (self.means * w).sum(-1), (-1, 1)))

    def tensor(self, vector: Any) -> Tensor:
        return to_device(vector, self.device, self.dtype)

    def operand(self, vector: np.ndarray) -> Any:
        """Bring a vector to where products are computed, ahead of several of them."""
        return computable(self.tensor(vector))

    def apply(self, x: Any) -> Any:
        return self._product(self.operator.apply, x)

    def adjoint(self, y: Any) -> Any:
        return self._product(self.operator.adjoint, y)

    def partial_adjoint(self, y: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return some entries of Aᵀy."""
        return self.adjoint(y)[columns]

    def number(self, value: Any) -> Any:
        """Turn the result of a reduction into a Python number, unless that would mean a wait.

        Ranks do wait, so that all take the same shortcuts and send the same messages.
        """
        return value if self._is_alone and isinstance(value, Tensor) else value.item()

    def summed(self, own: Any) -> Any:
        """Add up what each rank has made of its own rows."""
        return own if self._is_alone else self.ranks.sum(own)[()]

    def total(self, by_row: Any) -> Any:
        own = self.number(by_row.sum())
        return own if self._is_alone else self.ranks.sum(own).item()

    def largest(self, by_row: Any) -> Any:
        own = self.number(by_row.max())
        return own if self._is_alone else self.ranks.max(float(own)).item()

    def common(self, estimate: Any) -> Any:
        """Return the weighted mean of the ranks' estimates, and their value where they agree."""
        if self._is_alone:
            return estimate
        own, weight = np.atleast_1d(np.asarray(estimate, float)), self.weights.sum()
        extremes = self.ranks.max(np.where(weight > 0, [own, -own], -np.inf))
        if (agree := extremes[0] == -extremes[1]).all():
            return extremes[0].reshape(np.shape(estimate))
        mean = self.ranks.sum(weight * own) / self.total_weight
        return np.where(agree, extremes[0], mean).reshape(np.shape(estimate))

    def quantile(self, by_row: np.ndarray, share: float) -> float:
        """Return the least value that has this share of the weight at or below it."""
        order = by_row.argsort()
        values, below = by_row[order], np.append(0, self.weights[order].cumsum())
        goal = share * self.summed(below[-1])
        if self._is_alone:
            return float(values[np.searchsorted(below[1:], goal)])
        low, high = np.nextafter(-self.largest(-values), -np.inf), self.largest(values)
        for _ in range(_BISECTIONS):
            middle = low / 2 + high / 2
            is_enough = self.summed(below[np.searchsorted(values, middle, "right")]) >= goal
            low, high = (low, middle) if is_enough else (middle, high)
        return self.largest(np.where(values <= high, values, -np.inf))

    def smallest_rows(self, by_row: np.ndarray, count: int) -> np.ndarray:
        """Return this rank's part of the `count` rows of least value, and one row at least."""
        if not self._is_alone:
            stride = 1 + self.height // _SAMPLED_ROWS
            sample = np.sort(self.ranks.concatenate(np.sort(by_row)[stride // 2 :: stride]))
            limit = sample[min(count // stride, len(sample) - 1)]
            own = np.array([np.count_nonzero(by_row < limit), np.count_nonzero(by_row == limit)])
            below, ties = self.summed(own)
            count = max(int(own[0] + own[1] * np.clip((count - below) / ties, 0, 1)), 1)
        return smallest(by_row, count)

    def features(self, rows: np.ndarray | None, columns: np.ndarray) -> Any:
        """Return some rows of X, or all of them, and some columns. It needs `entries`."""
        raise TypeError("working sets need a matrix")

    def restricted(self, features: np.ndarray, weights: np.ndarray) -> "Design":
        """Return the design of some features, under other weights. It needs `entries`."""
        raise TypeError("working sets need a matrix")

    def gram(self, columns: np.ndarray, known: int, weights: np.ndarray) -> np.ndarray:
        """Return A[:, columns]ᵀ·H·A[:, columns[known:]]. It needs `entries`.

        H is the Hessian of a loss whose `curvature` is `weights`.
        """
        raise TypeError("exact solves need a matrix")

    @abstractmethod
    def row_sizes(self, scale: Any) -> Any:
        """Return Σⱼ scale[j]·A[i, j]² for each row i, or something of that order."""

    def _product(self, product: Callable[[Tensor], Tensor], vector: Any) -> Any:
        image = product(self.tensor(vector))
        return image if isinstance(vector, Tensor) else host_vector(image)
