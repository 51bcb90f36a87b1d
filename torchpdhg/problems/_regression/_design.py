"""The features of a linear model as the operator A, with what the steps need to know of them.

With an intercept, A maps (w, c) to (X − 1·meansᵀ)w + c. Centred columns are orthogonal to the
intercept's, without which a column with a large mean would take very many iterations.
"""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchpdhg._tensors import NUMPY_DTYPES, computable, from_numpy, widest_dtype
from torchpdhg.backends._cpu.sparse_matrix import FusedMatrix
from torchpdhg.backends._cpu.sparse_moments import moments
from torchpdhg.operators import LinearOperator, Matrix
from torchpdhg.operators._matrix import csr_tensor

_PROBES = 16


class Design(ABC):
    """Its vectors are NumPy arrays on the CPU, and tensors on any other device.

    Everything that combines rows goes through `adjoint`, `total` and `largest`.

    Attributes:
        operator: A. An intercept is its last column.
        weights: The sample weights.
        means: The weighted mean of each column of X if there is an intercept, and else zero.
        spreads: The weighted squared norm of each column of A.
    """

    operator: LinearOperator
    means: Any
    spreads: Any

    def __init__(self, weights: np.ndarray, intercept: bool, device: torch.device) -> None:
        self.intercept, self.device, self.dtype = intercept, device, widest_dtype(device)
        self.weights = self.vector(weights)

    def vector(self, values: Any) -> Any:
        """Bring numbers from the host into the form that this design computes with."""
        return computable(self.tensor(np.ascontiguousarray(values, NUMPY_DTYPES[self.dtype])))

    def tensor(self, vector: Any) -> Tensor:
        return (vector if isinstance(vector, Tensor) else from_numpy(vector)).to(self.device)

    def apply(self, x: Any) -> Any:
        return computable(self.operator.apply(self.tensor(x)))

    def adjoint(self, y: Any) -> Any:
        return computable(self.operator.adjoint(self.tensor(y)))

    def total(self, by_row: Any) -> float:
        return float(by_row.sum())

    def largest(self, by_row: Any) -> float:
        return float(by_row.max())

    @abstractmethod
    def row_sizes(self, scale: Any) -> Any:
        """Return Σⱼ scale[j]·A[i, j]² for each row i, or something of that order."""


class _Table(Matrix):
    """A matrix that is known to be valid, whose products on the CPU are those of the kernels."""

    def __init__(self, matrix: Tensor, transpose: Tensor, shift: Tensor | None) -> None:
        self._hold(matrix, transpose)
        self._shift = shift
        if matrix.is_cpu:
            self._fused[torch.float64] = FusedMatrix(self, torch.float64)

    def _apply(self, x: Tensor) -> Tensor:
        if self._is_fused(x):
            return torch.from_numpy(self._fused[x.dtype].apply(computable(x)))
        return super()._apply(x)

    def _adjoint(self, y: Tensor) -> Tensor:
        if self._is_fused(y):
            return torch.from_numpy(self._fused[y.dtype].adjoint(computable(y)))
        return super()._adjoint(y)

    def _is_fused(self, vector: Tensor) -> bool:
        return vector.dtype in self._fused and vector.ndim == 1 and not vector.requires_grad


class TableDesign(Design):
    """A design whose entries are at hand, so that a part of it can be cut out on the CPU."""

    @abstractmethod
    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        """Count the entries of each row and of each column of X."""

    @abstractmethod
    def features(self, rows: np.ndarray | None, columns: np.ndarray) -> Any:
        """Return some rows of X, or all of them, and some columns."""


class SparseDesign(TableDesign):
    """Shares the arrays of a canonical CSR or CSC matrix, and centres it by a term of rank one."""

    def __init__(self, X: Any, weights: np.ndarray, intercept: bool, device: torch.device) -> None:
        super().__init__(weights, intercept, device)
        self._rows, self._columns = X.tocsr(), X.T.tocsr()
        means, spreads = _moments(self._columns, weights, intercept)
        rows, columns, shift = self._rows, self._columns, None
        if intercept:
            height, width = X.shape
            rows = _csr(rows, rows.indptr, (height, width + 1))
            columns = _csr(columns, np.append(columns.indptr, X.nnz), (width + 1, height))
            shift = self.tensor(self.vector(np.append(-means, 1.0)))
            spreads = np.append(spreads, weights.sum())
        self.means, self.spreads = self.vector(means), self.vector(spreads)
        self.operator = _Table(self._placed(rows), self._placed(columns), shift)

    def row_sizes(self, scale: Any) -> Any:
        scale = np.asarray(self.tensor(scale).cpu(), np.float64)
        means = np.asarray(self.tensor(self.means).cpu(), np.float64)
        # Entries that are not centred overstate a column whose mean is large.
        features = scale[: len(means)]
        features = features / (1 + features * means**2 * self.total(self.weights))
        sizes = _moments(self._rows, features, centred=False)[1]
        return self.vector(sizes + scale[len(means) :].sum())

    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        return np.diff(self._rows.indptr), np.diff(self._columns.indptr)

    def features(self, rows: np.ndarray | None, columns: np.ndarray) -> Any:
        if rows is None:
            return self._columns[columns].T
        part = self._rows[rows]
        return part[:, columns] if len(columns) < part.shape[1] else part

    def _placed(self, matrix: Any) -> Tensor:
        tensor = csr_tensor(matrix)
        return tensor if self.device.type == "cpu" else tensor.to(self.device, self.dtype)


class DenseDesign(TableDesign):
    """Keeps a centred copy of a NumPy array or a tensor."""

    def __init__(self, X: Any, weights: np.ndarray, intercept: bool, device: torch.device) -> None:
        super().__init__(weights, intercept, device)
        height, width = X.shape
        if device.type == "cpu":
            table: Any = np.ones((height, width + intercept))
            table[:, :width] = X
        else:
            table = torch.ones(height, width + intercept, dtype=self.dtype, device=device)
            table[:, :width] = X if isinstance(X, Tensor) else from_numpy(X)
        self.means, features = self.vector(np.zeros(width)), table[:, :width]
        if intercept:
            # Starting from one of its own values leaves a constant column at exactly zero.
            self.means += features[int(weights.argmax())]
            features -= self.means
            offset = _einsum("i,ij->j", self.weights, features) / self.total(self.weights)
            features -= offset
            self.means += offset
        self._table = table
        self.spreads = _einsum("i,ij,ij->j", self.weights, table, table)
        self.operator = _Table(self.tensor(table), self.tensor(table).T, None)

    def row_sizes(self, scale: Any) -> Any:
        return _einsum("j,ij,ij->i", scale, self._table, self._table)

    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        height, width = len(self.weights), len(self.means)
        return np.full(height, width), np.full(width, height)

    def features(self, rows: np.ndarray | None, columns: np.ndarray) -> Any:
        part = self._table[:, columns] if rows is None else self._table[np.ix_(rows, columns)]
        part += self.means[columns]
        return part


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
        pull = self.X.adjoint(y.reshape(batch + self.X.out_shape)).reshape(*batch, -1)
        return pull if self.means is None else torch.cat([pull - total * self.means, total], -1)


class OperatorDesign(Design):
    """Estimates the norms of the columns from a few seeded products."""

    def __init__(
        self, X: LinearOperator, weights: np.ndarray, intercept: bool, device: torch.device
    ) -> None:
        super().__init__(weights, intercept, device)
        self.operator = _Flattened(X, None)
        self.means = intercept * self.adjoint(self.weights) / self.total(self.weights)
        if intercept:
            self.operator = _Flattened(X, self.tensor(self.means))
        rng = np.random.default_rng(0)
        probes = (self.vector(rng.normal(size=len(weights)) * weights**0.5) for _ in range(_PROBES))
        self.spreads = sum(self.adjoint(probe) ** 2 for probe in probes) / _PROBES

    def row_sizes(self, scale: Any) -> Any:
        return self.vector(np.ones(len(self.weights)))


def _moments(matrix: Any, weights: np.ndarray, centred: bool) -> tuple[np.ndarray, np.ndarray]:
    means, spreads = np.empty((2, matrix.shape[0]))
    arrays = tuple(map(np.ascontiguousarray, (matrix.indptr, matrix.indices, matrix.data)))
    moments(arrays, weights, float(weights.sum()), centred, means, spreads)
    return means, spreads


def _csr(matrix: Any, starts: np.ndarray, shape: tuple[int, int]) -> Any:
    starts = starts.astype(matrix.indptr.dtype, copy=False)
    return sparse.csr_array((matrix.data, matrix.indices, starts), shape=shape)


def _einsum(formula: str, *operands: Any) -> Any:
    return (torch if isinstance(operands[0], Tensor) else np).einsum(formula, *operands)
