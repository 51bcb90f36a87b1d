"""Diagonal preconditioning of a matrix."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpdhg.operators._matrix import Matrix, to_scipy

_RUIZ_ROUNDS = 10  # Each takes two passes over the matrix; together they save a tenth of a solve.


def equilibrate(A: Matrix) -> tuple[Tensor, Tensor]:
    """Return steps t, one per column, and s, one per row, with ‖diag(s)^½ M diag(t)^½‖₂ ≤ 1."""
    from scipy import sparse

    matrix = to_scipy(A.matrix) if A.is_sparse else sparse.csr_array(A.matrix.numpy(force=True))
    transpose = to_scipy(A.transpose) if A.is_sparse else matrix.T.tocsr()
    rows, columns = shrink_to_unit_norm(matrix, transpose, *map(np.ones, matrix.shape))
    dtype, device = A.matrix.dtype, A.matrix.device
    return (
        torch.as_tensor(columns**2, dtype=dtype, device=device),
        torch.as_tensor(rows**2, dtype=dtype, device=device),
    )


def shrink_to_unit_norm(
    matrix: Any, transpose: Any, rows: np.ndarray, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Refine factors for the rows and the columns of a CSR matrix until its norm is at most one.

    Ruiz's rounds bring the largest entry of each row and column to one. Pock and Chambolle's rule
    then divides by the sums of magnitudes, which gives the bound.
    """
    for combine in [np.maximum] * _RUIZ_ROUNDS + [np.add]:
        row_sizes = _row_sizes(matrix, rows, columns, combine)
        columns = columns / np.sqrt(_row_sizes(transpose, columns, rows, combine))
        rows = rows / np.sqrt(row_sizes)
    return rows, columns


def _row_sizes(matrix: Any, rows: np.ndarray, columns: np.ndarray, combine: np.ufunc) -> np.ndarray:
    """Combine the magnitudes in each row of the scaled matrix; an all-zero row gets size one."""
    entries = columns[matrix.indices]
    entries *= matrix.data
    np.abs(entries, out=entries)
    sizes, filled = np.zeros(len(rows)), np.diff(matrix.indptr) > 0
    sizes[filled] = combine.reduceat(entries, matrix.indptr[:-1][filled])
    return np.where(sizes > 0, sizes * rows, 1.0)
