"""Designs whose entries are at hand: sparse and dense matrices."""

from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchpdhg._regression.design import Design
from torchpdhg._sparse.matrix import FusedMatrix
from torchpdhg._sparse.setup import moments, transposed
from torchpdhg._tensors import computable, from_numpy, to_device, widest_dtype
from torchpdhg.operators import Matrix
from torchpdhg.operators._matrix import csr_tensor, to_scipy

# Outside the solver's loop, a product with fewer entries is left to the host, and spares a wait.
_LEAST_DEVICE_ENTRIES = 2**18


class _Table(Matrix):
    """A matrix on the host that is known to be valid, whose products are those of the kernels.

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
        return csr_tensor(transposed(to_scipy(self.transpose)))

    def _apply(self, x: Tensor) -> Tensor:
        if self._is_fused(x):
            return torch.from_numpy(self.kernels.apply(computable(x)))
        return super()._apply(x)

    def _adjoint(self, y: Tensor) -> Tensor:
        if self._is_fused(y):
            return torch.from_numpy(self.kernels.adjoint(computable(y)))
        return super()._adjoint(y)

    def _is_fused(self, vector: Tensor) -> bool:
        return vector.ndim == 1 and not vector.requires_grad and vector.dtype == torch.float64


class _DeviceTable(Matrix):
    """The copy of a table on a device. It too gets its rows when they are first needed."""

    def __init__(self, table: _Table, device: torch.device) -> None:
        self._original = (table,)  # Were it an attribute itself, it would count as a part of A.
        place = partial(to_device, device=device, dtype=widest_dtype(device))
        self._hold(place(table.transpose) if table.is_sparse else place(table.matrix).T)
        self.shift = None if table.shift is None else place(table.shift)

    @cached_property
    def matrix(self) -> Tensor:  # type: ignore[override]
        if not self.is_sparse:
            return self.transpose.T
        return to_device(self._original[0].matrix, self.transpose.device, self.transpose.dtype)

    def row_starts(self) -> list[np.ndarray]:
        return self._original[0].row_starts()


class TableDesign(Design):
    """Keeps X on the host too, where working sets are cut from it."""

    def operand(self, vector: np.ndarray) -> Any:
        return vector if self._is_for_host(vector) else super().operand(vector)

    def apply(self, x: Any) -> Any:
        return self._table.kernels.apply(x) if self._is_for_host(x) else super().apply(x)

    def adjoint(self, y: Any) -> Any:
        return self._table.kernels.adjoint(y) if self._is_for_host(y) else super().adjoint(y)

    def _hold(self, table: _Table) -> None:
        is_cpu = self.device.type == "cpu"
        self._table, self.operator = table, table if is_cpu else _DeviceTable(table, self.device)
        self._host_multiplies = is_cpu or self.entries.sum() < _LEAST_DEVICE_ENTRIES

    def _is_for_host(self, vector: Any) -> bool:
        return self._host_multiplies and isinstance(vector, np.ndarray)


class SparseDesign(TableDesign):
    """Shares the arrays of a canonical CSR or CSC matrix, and centres it by a term of rank one."""

    def __init__(self, X: Any, weights: np.ndarray, intercept: bool, device: torch.device) -> None:
        super().__init__(weights, intercept, device)
        self._columns = columns = transposed(X) if X.format == "csr" else X.T
        self.entries = np.diff(columns.indptr)
        self.means, self.squared_norms = moments(columns, weights, intercept)
        starts, shift, shape = columns.indptr, None, (X.shape[0], X.shape[1] + intercept)
        if intercept:  # Its column stores nothing, and gets its ones from the shift.
            starts = np.append(starts, X.nnz)
            self.squared_norms = np.append(self.squared_norms, weights.sum())
            shift = from_numpy(np.append(-self.means, 1.0))
        matrix = _reshaped(X, X.indptr, shape) if X.format == "csr" else None
        self._hold(_Table(matrix, _reshaped(columns, starts, shape[::-1]), shift))

    def apply(self, x: Any) -> Any:
        # Taking a small support from the columns spares a lasso on CSC the transposition of X.
        if isinstance(x, np.ndarray) and "matrix" not in vars(self._table):
            support = np.flatnonzero(x[: len(self.means)])
            if 2 * self.entries[support].sum() < self.entries.sum():
                offset = x[-1] - (self.means * x[:-1]).sum() if self.intercept else 0.0
                return self._columns[support].T @ x[support] + offset
        return super().apply(x)

    def row_sizes(self, scale: Any) -> Any:
        scale, means = scale.copy(), self.means
        # Entries that are not centred overstate a column whose mean is large.
        scale[: len(means)] /= 1 + scale[: len(means)] * means**2 * self.total(self.weights)
        sizes = moments(to_scipy(self._table.matrix), scale, centred=False)[1]
        return sizes + scale[len(means) :].sum()

    def features(self, rows: np.ndarray | None, columns: np.ndarray) -> Any:
        if rows is None:
            return self._columns[columns].T
        return to_scipy(self._table.matrix)[rows][:, columns]


class DenseDesign(TableDesign):
    """Keeps a centred copy of an array."""

    def __init__(self, X: Any, weights: np.ndarray, intercept: bool, device: torch.device) -> None:
        super().__init__(weights, intercept, device)
        height, width = X.shape
        self._array = array = np.ones((height, width + intercept))
        array[:, :width] = X
        self.means, features = np.zeros(width), array[:, :width]
        if intercept:
            # Starting from one of its own values leaves a constant column at exactly zero.
            self.means += features[int(weights.argmax())]
            features -= self.means
            offset = np.einsum("i,ij->j", weights, features) / self.total(weights)
            features -= offset
            self.means += offset
        self.entries = np.full(width, height)
        self.squared_norms = np.einsum("i,ij,ij->j", weights, array, array)
        self._hold(_Table(from_numpy(array), from_numpy(array).T, None))

    def row_sizes(self, scale: Any) -> Any:
        return np.einsum("j,ij,ij->i", scale, self._array, self._array)

    def features(self, rows: np.ndarray | None, columns: np.ndarray) -> Any:
        part = self._array[:, columns] if rows is None else self._array[np.ix_(rows, columns)]
        part += self.means[columns]
        return part


def table_design(X: Any, weights: np.ndarray, intercept: bool, device: torch.device) -> Design:
    """Wrap a canonical CSR or CSC matrix, or an array."""
    return (SparseDesign if sparse.issparse(X) else DenseDesign)(X, weights, intercept, device)


def _reshaped(matrix: Any, starts: np.ndarray, shape: tuple[int, ...]) -> Tensor:
    parts = matrix.data, matrix.indices, starts.astype(matrix.indptr.dtype, copy=False)
    return csr_tensor(sparse.csr_array(parts, shape=shape))
