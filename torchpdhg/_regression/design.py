"""The features of a linear model as the operator A, with what the steps need to know of them.

With an intercept, A maps (w, c) to (X − 1·meansᵀ)w + c. Centred columns are orthogonal to the
intercept's, without which a column with a large mean would take very many iterations.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpdhg._core.state import Batch
from torchpdhg._regression.arrays import host_vector
from torchpdhg._tensors import Shape, computable, to_device, widest_dtype
from torchpdhg.operators import LinearOperator

_PROBES = 16


class Design(ABC):
    """Its vectors are NumPy arrays on any device. Its methods also take tensors on that device.

    Everything that combines rows goes through `adjoint`, `total`, `largest` and `common`.

    Attributes:
        operator: A, on the device. An intercept is its last column.
        weights: The sample weights.
        means: The weighted mean of each column of X if there is an intercept, and else zero.
        squared_norms: The weighted squared norm of each column of A.
        sample_shape: The axes that the rows had before they were flattened, if they had several.
        feature_shape: Likewise for the columns.
        entries: How many entries each column of X stores. None unless X is a matrix, from which
            working sets can be cut.
        batch: Completes the solver's sums over y, where other processes hold rows too.
    """

    operator: LinearOperator
    means: Any
    squared_norms: Any
    sample_shape: Shape = ()
    feature_shape: Shape = ()
    entries: Any = None
    batch = Batch(())

    def __init__(self, weights: np.ndarray, intercept: bool, device: torch.device) -> None:
        self.intercept, self.device, self.dtype = intercept, device, widest_dtype(device)
        self.weights = weights

    def tensor(self, vector: Any) -> Tensor:
        return to_device(vector, self.device, self.dtype)

    def operand(self, vector: np.ndarray) -> Any:
        """Bring a vector to where products are computed, ahead of several of them."""
        return computable(self.tensor(vector))

    def apply(self, x: Any) -> Any:
        return self._product(self.operator.apply, x)

    def adjoint(self, y: Any) -> Any:
        return self._product(self.operator.adjoint, y)

    def number(self, value: Any) -> Any:
        """Turn the result of a reduction into a Python number, unless that would mean a wait."""
        return value if isinstance(value, Tensor) else value.item()

    def total(self, by_row: Any) -> Any:
        return self.number(by_row.sum())

    def largest(self, by_row: Any) -> Any:
        return self.number(by_row.max())

    def common(self, estimate: Any) -> Any:
        """Turn what these rows suggest into one value for all who hold rows of X."""
        return estimate

    def features(self, rows: np.ndarray | None, columns: np.ndarray) -> Any:
        """Return some rows of X, or all of them, and some columns. It needs `entries`."""
        raise TypeError("working sets need a matrix")

    @abstractmethod
    def row_sizes(self, scale: Any) -> Any:
        """Return Σⱼ scale[j]·A[i, j]² for each row i, or something of that order."""

    def _product(self, product: Callable[[Tensor], Tensor], vector: Any) -> Any:
        image = product(self.tensor(vector))
        return image if isinstance(vector, Tensor) else host_vector(image)


class _Flattened(LinearOperator):
    """A matrix-free X between flat vectors, centred and with an intercept if it is given means."""

    def __init__(self, X: LinearOperator, means: Tensor | None) -> None:
        super().__init__(math.prod(X.in_shape) + (means is not None), math.prod(X.out_shape))
        self.X, self.means = X, means

    def _apply(self, x: Tensor) -> Tensor:
        w, batch = x if self.means is None else x[..., :-1], x.shape[:-1]
        image = self.X.apply(w.reshape(batch + self.X.in_shape)).reshape(batch + self.out_shape)
        return image if self.means is None else image + (x[..., -1] - w @ self.means)[..., None]

    def _adjoint(self, y: Tensor) -> Tensor:
        batch, total = y.shape[:-1], y.sum(-1, keepdim=True)
        ATy = self.X.adjoint(y.reshape(batch + self.X.out_shape)).reshape(*batch, -1)
        return ATy if self.means is None else torch.cat([ATy - total * self.means, total], -1)


class OperatorDesign(Design):
    """A matrix-free X, the norms of whose columns are estimated from a few seeded products."""

    def __init__(
        self, X: LinearOperator, weights: np.ndarray, intercept: bool, device: torch.device
    ) -> None:
        super().__init__(weights, intercept, device)
        self.feature_shape, self.sample_shape = X.in_shape, X.out_shape
        self.operator = _Flattened(X, None)
        self.means = intercept * self.adjoint(self.weights) / self.total(self.weights)
        if intercept:
            self.operator = _Flattened(X, self.tensor(self.means))
        rng = np.random.default_rng(0)
        probes = (rng.normal(size=len(weights)) * weights**0.5 for _ in range(_PROBES))
        self.squared_norms = sum(self.adjoint(probe) ** 2 for probe in probes) / _PROBES

    def row_sizes(self, scale: Any) -> Any:
        return np.ones(len(self.weights))
