"""Designs whose entries are at hand: sparse and dense matrices."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchpdhg._regression.design import Design
from torchpdhg._sparse.matrix import FusedMatrix
from torchpdhg._sparse.setup import moments, transposed
from torchpdhg._tensors import computable, from_numpy, to_host
from torchpdhg.operators import Matrix
from torchpdhg.operators._matrix import csr_tensor, to_scipy


class _Table(Matrix):
    """A matrix that is known to be valid, whose products on the CPU are those of the kernels.

    Without `matrix`, its rows are made when they are first needed. A lasso seldom needs them.
    """

    plain_products = True  # It only computes them faster, so the fused back end may take it.

    def __init__(self, matrix: Tensor | None, transpose: Tensor, shift: Tensor | None) -> None:
        self._hold(transpose)
        self.shift = shift
        if matrix is not None:
            self.matrix = matrix

    @property
    def kernels(self) -> FusedMatrix:
        """The products on NumPy vectors. Unlike a user's dense matrix, a table never changes."""
        if torch.float64 not in self.fused:
            self.fused[torch.float64] = FusedMatrix(self, torch.float64)
        return self.fused[torch.float64]

    @cached_property
    def matrix(self) -> Tensor:  # type: ignore[override]
        return csr_tensor(transposed(to_scipy(self.transpose))).to(self.transpose.device)

    def _apply(self, x: Tensor) -> Tensor:
        if self._is_fused(x):
            return torch.from_numpy(self.kernels.apply(computable(x)))
        return super()._apply(x)

    def _adjoint(self, y: Tensor) -> Tensor:
        if self._is_fused(y):
            return torch.from_numpy(self.kernels.adjoint(computable(y)))
        return super()._adjoint(y)

    def _is_fused(self, vector: Tensor) -> bool:
        plain = vector.ndim == 1 and not vector.requires_grad
        return plain and vector.is_cpu and vector.dtype == torch.float64


class TableDesign(Design):
    """On the CPU, its products go to the kernels without a tensor in between."""

    operator: _Table

    def apply(self, x: Any) -> Any:
        return self.operator.kernels.apply(x) if self.on_host else super().apply(x)

    def adjoint(self, y: Any) -> Any:
        return self.operator.kernels.adjoint(y) if self.on_host else super().adjoint(y)


class SparseDesign(TableDesign):
    """Shares the arrays of a canonical CSR or CSC matrix, and centres it by a term of rank one."""

    def __init__(self, X: Any, weights: np.ndarray, intercept: bool, device: torch.device) -> None:
        super().__init__(weights, intercept, device)
        self._columns = columns = transposed(X) if X.format == "csr" else X.T
        self.entries = np.diff(columns.indptr) if self.on_host else None
        means, squared_norms = moments(columns, weights, intercept)
        starts, shift, shape = columns.indptr, None, (X.shape[0], X.shape[1] + intercept)
        if intercept:  # Its column stores nothing, and gets its ones from the shift.
            starts, squared_norms = (
                np.append(starts, X.nnz),
                np.append(squared_norms, weights.sum()),
            )
            shift = self.tensor(self.vector(np.append(-means, 1.0)))
        self.means, self.squared_norms = self.vector(means), self.vector(squared_norms)
        matrix = self._placed(X, X.indptr, shape) if X.format == "csr" else None
        self.operator = _Table(matrix, self._placed(columns, starts, shape[::-1]), shift)

    def apply(self, x: Any) -> Any:
        # Taking a small support from the columns spares a lasso on CSC the transposition of X.
        if self.on_host and "matrix" not in vars(self.operator):
            support = np.flatnonzero(x[: len(self.means)])
            if 2 * self.entries[support].sum() < self.entries.sum():
                offset = x[-1] - (self.means * x[:-1]).sum() if self.intercept else 0.0
                return self._columns[support].T @ x[support] + offset
        return super().apply(x)

    def row_sizes(self, scale: Any) -> Any:
        scale, means = to_host(scale).astype(float), to_host(self.means)
        # Entries that are not centred overstate a column whose mean is large.
        scale[: len(means)] /= 1 + scale[: len(means)] * means**2 * self.total(self.weights)
        sizes = moments(to_scipy(self.operator.matrix), scale, centred=False)[1]
        return self.vector(sizes + scale[len(means) :].sum())

    def features(self, rows: np.ndarray | None, columns: np.ndarray) -> Any:
        if rows is None:
            return self._columns[columns].T
        return to_scipy(self.operator.matrix)[rows][:, columns]

    def _placed(self, matrix: Any, starts: np.ndarray, shape: tuple[int, ...]) -> Tensor:
        parts = matrix.data, matrix.indices, starts.astype(matrix.indptr.dtype, copy=False)
        tensor = csr_tensor(sparse.csr_array(parts, shape=shape))
        return tensor if self.on_host else tensor.to(self.device, self.dtype)


class DenseDesign(TableDesign):
    """Keeps a centred copy of a NumPy array or a tensor."""

    def __init__(self, X: Any, weights: np.ndarray, intercept: bool, device: torch.device) -> None:
        super().__init__(weights, intercept, device)
        height, width = X.shape
        if self.on_host:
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
        self._table, self.entries = table, np.full(width, height) if self.on_host else None
        self.squared_norms = _einsum("i,ij,ij->j", self.weights, table, table)
        self.operator = _Table(self.tensor(table), self.tensor(table).T, None)

    def row_sizes(self, scale: Any) -> Any:
        return _einsum("j,ij,ij->i", scale, self._table, self._table)

    def features(self, rows: np.ndarray | None, columns: np.ndarray) -> Any:
        part = self._table[:, columns] if rows is None else self._table[np.ix_(rows, columns)]
        part += self.means[columns]
        return part


def table_design(X: Any, weights: np.ndarray, intercept: bool, device: torch.device) -> Design:
    """Wrap a canonical CSR or CSC matrix, an array or a dense tensor."""
    return (SparseDesign if sparse.issparse(X) else DenseDesign)(X, weights, intercept, device)


def _einsum(formula: str, *operands: Any) -> Any:
    return (torch if isinstance(operands[0], Tensor) else np).einsum(formula, *operands)
