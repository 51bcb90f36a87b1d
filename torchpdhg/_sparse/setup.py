"""The passes over a matrix that come before its first iteration."""

from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from torchpdhg._fork import kernel_threads
from torchpdhg._numba.jit import kernel
from torchpdhg._sparse.simd import address
from torchpdhg._threads import run_together

Arrays = tuple[np.ndarray, ...]  # of a CSR matrix: the starts of its rows, indices and entries

_ENTRIES_PER_THREAD = 2**18
_BLOCK, _LEAST_COLUMNS, _TILE = 2**16, 16, 1024  # entries that stay in the cache; columns; rows


def transposed(matrix: Any) -> Any:
    """Return the CSR form of the transpose. On one thread this costs as much as ten products."""
    height, width = matrix.shape
    threads = min(threads_for(matrix.nnz), matrix.nnz // (4 * width + 1))
    if threads < 2:
        return matrix.T.tocsr()
    csr, index = csr_arrays(matrix), matrix.indptr.dtype
    inner = np.searchsorted(matrix.indptr, matrix.nnz * np.arange(1, threads) // threads)
    slabs = list(pairwise([0, *inner.tolist(), height]))
    counts = np.zeros((threads, width), index)
    run_together(
        [partial(_count, csr, *slab, row) for slab, row in zip(slabs, counts, strict=True)]
    )
    starts = np.append(0, counts.sum(0).cumsum()).astype(index)
    # Within a row of the result, each slab of the matrix writes after the slabs above it.
    places = (starts[:-1] + counts.cumsum(0) - counts).astype(index)
    indices, entries = np.empty(matrix.nnz, index), np.empty(matrix.nnz, matrix.dtype)
    pairs = zip(slabs, places, strict=True)
    run_together([partial(_scatter, csr, *slab, row, indices, entries) for slab, row in pairs])
    return sparse.csr_array((entries, indices, starts), shape=(width, height))


def moments(matrix: Any, weights: np.ndarray, centred: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's weighted mean, zero unless `centred`, and its squared distance from it."""
    means, squared_norms = np.empty((2, matrix.shape[0]))
    total = float(weights.sum()) or 1.0  # A rank may have no row with a weight.
    _moments(csr_arrays(matrix), weights, total, centred, means, squared_norms)
    return means, squared_norms


def centred_transpose(
    X: np.ndarray, weights: np.ndarray, centred: bool, out: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the `moments` of an array's columns, and write them to `out` less their means."""
    (height, width), total, heaviest = X.shape, weights.sum() or 1.0, int(weights.argmax())
    means, squared_norms, step = *np.zeros((2, width)), max(_BLOCK // height, _LEAST_COLUMNS)

    @np.errstate(invalid="ignore", over="ignore")  # The caller looks for NaN in the norms.
    def fill(starts: range) -> None:
        for part in (slice(start, min(start + step, width)) for start in starts):
            for rows in (slice(start, start + _TILE) for start in range(0, height, _TILE)):
                out[part, rows] = X[rows, part].T
            if centred:
                # Starting from one of its own values leaves a constant column at exactly zero.
                means[part] = out[part, heaviest]
                out[part] -= means[part, None]
                offset = np.einsum("i,ji->j", weights, out[part]) / total
                out[part] -= offset[:, None]
                means[part] += offset
            squared_norms[part] = np.einsum("ji,ji->j", out[part] * weights, out[part])

    threads = threads_for(X.size)
    run_together([partial(fill, range(k * step, width, threads * step)) for k in range(threads)])
    return means, squared_norms


def threads_for(entries: int) -> int:
    return max(min(kernel_threads(), entries // _ENTRIES_PER_THREAD), 1)


def csr_arrays(matrix: Any) -> Arrays:
    return tuple(map(np.ascontiguousarray, (matrix.indptr, matrix.indices, matrix.data)))


@kernel
def _count(csr: Any, first: int, stop: int, counts: Any) -> None:
    indices, count = address(csr[1]), address(counts)
    for k in range(csr[0][first], csr[0][stop]):
        count[indices[k]] += 1


@kernel
def _scatter(csr: Any, first: int, stop: int, places: Any, rows: Any, values: Any) -> None:
    starts, indices, entries, place = csr[0], address(csr[1]), address(csr[2]), address(places)
    row, value = address(rows), address(values)
    for i in range(first, stop):
        for k in range(starts[i], starts[i + 1]):
            at = place[indices[k]]
            place[indices[k]] = at + 1
            row[at], value[at] = i, entries[k]


@kernel
def _moments(csr: Any, weights: Any, total: float, centred: bool, means: Any, squares: Any) -> None:
    starts, indices, entries, weight = csr[0], address(csr[1]), address(csr[2]), address(weights)
    for i in range(len(means)):
        start, stop = starts[i], starts[i + 1]
        # Sums about one of the row's own values lose nothing when all its values are alike.
        origin = 1.0 * entries[start] if centred and stop - start == len(weights) else 0.0
        first = second = 0.0
        for k in range(start, stop):
            deviation = entries[k] - origin
            weighted = weight[indices[k]] * deviation
            first += weighted
            second += weighted * deviation
        offset = first / total if centred else 0.0
        square = second - first * offset
        means[i], squares[i] = origin + offset, 0.0 if square <= 1e-14 * second < np.inf else square
