"""Designs whose entries are at hand: sparse and dense matrices."""

from abc import abstractmethod
from typing import Any

import numpy as np
import torch
from scipy import sparse

from torchpdhg._ranks import Ranks
from torchpdhg._regression.design import Design
from torchpdhg._regression.table import DeviceTable, Table
from torchpdhg._sparse.rows import add_rows, dot_rows, inner_products
from torchpdhg._sparse.setup import centred_transpose, moments, transposed
from torchpdhg._sparse.shared import SharedRows
from torchpdhg._tensors import from_numpy
from torchpdhg.operators._matrix import csr_tensor, to_scipy

# Outside the solver's loop, a product with fewer entries is left to the host, and spares a wait.
_LEAST_DEVICE_ENTRIES = 2**18
_SCATTERED_SHARE = 0.6  # of the entries; a product by rows costs less for each, and has threads
_GRAM_ROWS = 2048  # at a time, so that a tall X is not copied again


class TableDesign(Design):
    """Keeps X on the host too, where working sets are cut from it."""

    _columns: Any  # of A, as the rows of an array or of a CSR matrix
    _shift = np.empty(0)  # what each of those columns lacks in every row, if any does

    def operand(self, vector: np.ndarray) -> Any:
        return vector if self._is_for_host(vector) else super().operand(vector)

    def apply(self, x: Any) -> Any:
        # A small support is taken from the columns, so a lasso seldom needs the rows of X at all.
        if isinstance(x, np.ndarray):
            support = np.flatnonzero(x != 0)
            if self._sizes[support].sum() <= _SCATTERED_SHARE * self._sizes.sum():
                offset = (self._shift[support] * x[support]).sum() if len(self._shift) else 0.0
                add_rows(self._columns, support, x, image := np.full(len(self.weights), offset))
                return image
        return self._table.kernels.apply(x) if self._is_for_host(x) else super().apply(x)

    def adjoint(self, y: Any) -> Any:
        return self.summed(self.own_adjoint(y)) if self._is_for_host(y) else super().adjoint(y)

    def partial_adjoint(self, y: np.ndarray, columns: np.ndarray) -> np.ndarray:
        shifted = self._shift[columns] * y.sum() if len(self._shift) else 0.0
        return self.summed(dot_rows(self._columns, columns, y) + shifted)

    def own_adjoint(self, y: np.ndarray) -> np.ndarray:
        """Return this rank's term of Aᵀy."""
        if self._host_multiplies:
            return self._table.kernels.adjoint(y)
        return self._product(self._own_rows.adjoint, y)

    def like(self, X: Any, weights: np.ndarray, intercept: bool) -> "TableDesign":
        """Return the design of another matrix, on the same device and the same ranks."""
        return table_design(X, weights, intercept, self.device, self.ranks)

    def restricted(self, features: np.ndarray, weights: np.ndarray) -> "TableDesign":
        return self.like(self.features(None, features), weights, self.intercept)

    @abstractmethod
    def squares(self, weights: np.ndarray) -> np.ndarray:
        """Return Σᵢ weights[i]·A[i, j]² for each column j."""

    def _pool(self, entries: np.ndarray, means: np.ndarray, squared_norms: np.ndarray) -> None:
        """Set the statistics of all rows from those of this rank's."""
        self._sizes = np.append(entries, 0).astype(np.int64)
        self.entries, self.means = self.summed(self._sizes[:-1]), self.common(means)
        self.is_dense = bool(self.summed(int(self.is_dense)) == self.ranks.count)
        norms = self.summed(squared_norms + self.weights.sum() * (means - self.means) ** 2)
        self.squared_norms = self.by_column(norms, self.total_weight)

    def _hold(self, table: Table) -> None:
        is_cpu = self.device.type == "cpu"
        self._table, self._own_rows = table, table if is_cpu else DeviceTable(table, self.device)
        self.operator = self._own_rows if self._is_alone else SharedRows(self._own_rows, self.ranks)
        self._host_multiplies = is_cpu or self.entries.sum() < _LEAST_DEVICE_ENTRIES

    def _is_for_host(self, vector: Any) -> bool:
        return self._host_multiplies and isinstance(vector, np.ndarray)


class SparseDesign(TableDesign):
    """Shares the arrays of a canonical CSR or CSC matrix, and centres it by a term of rank one."""

    def __init__(
        self, X: Any, weights: np.ndarray, intercept: bool, device: torch.device, ranks: Ranks
    ) -> None:
        super().__init__(weights, intercept, device, ranks)
        columns = transposed(X) if X.format == "csr" else X.T
        self._pool(np.diff(columns.indptr), *moments(columns, weights, intercept))
        # The intercept's column stores nothing, and gets its ones from the shift.
        self._shift = self.by_column(-self.means, 1.0)
        shape = (X.shape[0], X.shape[1] + intercept)
        starts = np.append(columns.indptr, X.nnz) if intercept else columns.indptr
        self._columns = _reshaped(columns, starts, shape[::-1])
        matrix = csr_tensor(_reshaped(X, X.indptr, shape)) if X.format == "csr" else None
        shift = from_numpy(self._shift) if intercept else None
        self._hold(Table(matrix, csr_tensor(self._columns), shift))

    def row_sizes(self, scale: Any) -> Any:
        scale, means = scale.copy(), self.means
        # Entries that are not centred overstate a column whose mean is large.
        scale[: len(means)] /= 1 + scale[: len(means)] * means**2 * self.total_weight
        sizes = moments(to_scipy(self._table.matrix), scale, centred=False)[1]
        return sizes + scale[len(means) :].sum()

    def features(self, rows: np.ndarray | None, columns: np.ndarray) -> Any:
        if rows is None:
            return self._columns[columns].T
        return to_scipy(self._table.matrix)[rows][:, columns]

    def gram(self, columns: np.ndarray, known: int, weights: np.ndarray) -> np.ndarray:
        gram, sums = inner_products(self._columns, columns, known, weights)
        if self.intercept:
            shift = self._shift[columns]
            centred = sums + weights.sum() * shift
            gram += np.column_stack([shift, sums]) @ np.stack([centred, shift])[:, known:]
        return self.summed(gram)

    def squares(self, weights: np.ndarray) -> np.ndarray:
        means, squares = moments(self._columns, weights, centred=True)
        return self.summed(squares + weights.sum() * (means + self._shift) ** 2)


class DenseDesign(TableDesign):
    """Keeps a centred copy of an array, column by column."""

    def __init__(
        self, X: Any, weights: np.ndarray, intercept: bool, device: torch.device, ranks: Ranks
    ) -> None:
        super().__init__(weights, intercept, device, ranks)
        height, width = X.shape
        self._columns, self.is_dense = np.empty((width + intercept, height)), True
        means, squared_norms = centred_transpose(X, weights, intercept, self._columns)
        self._pool(np.full(width, height), means, squared_norms)
        self._columns[width:] = 1
        if not self._is_alone:
            self._columns[:width] += (means - self.means)[:, None]
        self._hold(Table(None, from_numpy(self._columns), None))

    def row_sizes(self, scale: Any) -> Any:
        return np.einsum("j,ji,ji->i", scale, self._columns, self._columns)

    def features(self, rows: np.ndarray | None, columns: np.ndarray) -> Any:
        part = self._columns[columns] if rows is None else self._columns[np.ix_(columns, rows)]
        part += self.means[columns, None]
        return part.T

    def gram(self, columns: np.ndarray, known: int, weights: np.ndarray) -> np.ndarray:
        gram, step = np.zeros((len(columns), len(columns) - known)), _GRAM_ROWS
        for rows in (slice(start, start + step) for start in range(0, len(weights), step)):
            part = self._columns[columns, rows]
            if known:
                gram += part @ (part[known:] * weights[rows]).T
            else:  # NumPy computes half of a symmetric product.
                part *= np.sqrt(weights[rows])
                gram += part @ part.T
        return self.summed(gram)

    def squares(self, weights: np.ndarray) -> np.ndarray:
        return self.summed(np.einsum("i,ji,ji->j", weights, self._columns, self._columns))


def table_design(
    X: Any, weights: np.ndarray, intercept: bool, device: torch.device, ranks: Ranks
) -> TableDesign:
    """Wrap a canonical CSR or CSC matrix, or an array, that holds this rank's rows."""
    kind = SparseDesign if sparse.issparse(X) else DenseDesign
    return kind(X, weights, intercept, device, ranks)


def _reshaped(matrix: Any, starts: np.ndarray, shape: tuple[int, ...]) -> Any:
    parts = matrix.data, matrix.indices, starts.astype(matrix.indptr.dtype, copy=False)
    return sparse.csr_array(parts, shape=shape)
