"""Products with a few chosen rows of a matrix, which are read where they are."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from torchpdhg._numba.jit import kernel
from torchpdhg._sparse.kernels import dense_dot, sparse_dot
from torchpdhg._sparse.setup import csr_arrays, threads_for, transposed
from torchpdhg._sparse.simd import address
from torchpdhg._threads import run_together


def add_rows(matrix: Any, chosen: np.ndarray, factors: np.ndarray, total: np.ndarray) -> None:
    """Add Σ factors[i]·matrix[i] over the chosen rows i to `total`. It is CSR or an array."""
    if isinstance(matrix, np.ndarray):
        _add_dense(matrix, chosen, factors, total)
    else:
        _add_sparse(csr_arrays(matrix), chosen, factors, total)


def dot_rows(matrix: Any, chosen: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """Return matrix[chosen]·vector."""
    products = np.empty(len(chosen))
    if isinstance(matrix, np.ndarray):
        task, entries = partial(_dot_dense, matrix), len(chosen) * len(vector)
    else:
        task, entries = partial(_dot_sparse, csr_arrays(matrix)), _entries(matrix, chosen)
    _share_out(partial(task, chosen, vector, products), entries)
    return products


def inner_products(
    matrix: Any, chosen: np.ndarray, known: int, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return M·diag(weights)·M[known:]ᵀ and M·weights, for the chosen rows M of a CSR matrix."""
    later = csr_arrays(transposed(matrix[chosen[known:]]))
    products, sums = np.zeros((len(chosen), len(chosen) - known)), np.zeros(len(chosen))
    task = partial(_inner_products, csr_arrays(matrix), chosen, later, weights, products, sums)
    _share_out(task, _entries(matrix, chosen))
    square = products[known:]
    square += np.tril(square, -1).T
    return products, sums


def _entries(matrix: Any, chosen: np.ndarray) -> int:
    return int((matrix.indptr[chosen + 1] - matrix.indptr[chosen]).sum())


def _share_out(task: Callable[[int, int], None], entries: int) -> None:
    """Give each thread every so many rows. A row's result is the same on any of them."""
    threads = threads_for(entries)
    run_together([partial(task, first, threads) for first in range(threads)])


@kernel
def _dot_dense(matrix: Any, chosen: Any, vector: Any, products: Any, first: int, step: int) -> None:
    for row in range(first, len(chosen), step):
        products[row] = dense_dot(address(matrix[chosen[row]]), address(vector), len(vector))


@kernel
def _dot_sparse(csr: Any, chosen: Any, vector: Any, products: Any, first: int, step: int) -> None:
    starts, indices, entries, x = csr[0], address(csr[1]), address(csr[2]), address(vector)
    for row in range(first, len(chosen), step):
        start, stop = starts[chosen[row]], starts[chosen[row] + 1]
        products[row] = sparse_dot(indices, entries, x, start, stop, True, 0.0)


@kernel
def _add_dense(matrix: Any, chosen: Any, factors: Any, total: Any) -> None:
    for i in chosen:
        row, factor = matrix[i], factors[i]
        for j in range(len(total)):
            total[j] += factor * row[j]


@kernel
def _add_sparse(csr: Any, chosen: Any, factors: Any, total: Any) -> None:
    starts, indices, entries, result = csr[0], address(csr[1]), address(csr[2]), address(total)
    for i in chosen:
        factor = factors[i]
        for k in range(starts[i], starts[i + 1]):
            result[indices[k]] += factor * entries[k]


@kernel
def _inner_products(
    csr: Any, chosen: Any, later: Any, weights: Any, products: Any, sums: Any, first: int, step: int
) -> None:
    """Fill in every step-th row up to the diagonal. `later` is the CSR form of M[known:]ᵀ."""
    starts, indices, entries, weight = csr[0], address(csr[1]), address(csr[2]), address(weights)
    ends, others, values = address(later[0]), address(later[1]), address(later[2])
    width = products.shape[1]
    for row in range(first, len(chosen), step):
        known, result, total = len(chosen) - width, address(products) + row * width, 0.0
        last = row - known if row >= known else width
        for k in range(starts[chosen[row]], starts[chosen[row] + 1]):
            i = indices[k]
            weighted = weight[i] * entries[k]
            total += weighted
            for q in range(ends[i], ends[i + 1]):
                if others[q] > last:
                    break
                result[others[q]] += weighted * values[q]
        sums[row] = total
