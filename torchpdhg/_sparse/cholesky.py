"""The Cholesky factor of a matrix that gains and loses rows and columns."""

from typing import Any

import numpy as np
from scipy.linalg import lapack

from torchpdhg._numba.jit import inlined, kernel
from torchpdhg._sparse.simd import address

_DAMPING = 1e-15  # of the diagonal, per column. It lets collinear columns through.
_TINY = np.finfo(float).tiny  # A damping that underflows to zero could never grow.
_GROWTH = 1.5  # of the storage, when it is full


class Cholesky:
    """An upper triangular R with RᵀR = G, up to a little damping.

    LAPACK is given the first rows of the storage as they are, so nothing is copied for a solve.
    """

    def __init__(self) -> None:
        self.size, self._storage = 0, np.empty((0, 0))

    def append(self, columns: np.ndarray) -> None:
        """Add columns to G. They come with their entries in the old rows and then in the new."""
        old, (new, count) = self.size, columns.shape
        self._storage = with_room(self._storage, old, new)
        above = self._solve(columns[:old], transposed=False) if old else columns[:0]
        complement, diagonal = columns[old:] - above.T @ above, columns[old:].diagonal()
        damping = np.maximum(_DAMPING * new * np.where(diagonal > 0, diagonal, 1.0), _TINY)
        failed = True
        while failed and np.isfinite(damping).all():  # Rounding may leave it indefinite.
            corner, failed = lapack.dpotrf(complement + np.diag(damping))
            damping *= 100
        self._storage[:old, old:new], self._storage[old:new, old:new] = above, corner
        self.size += count

    def keep(self, kept: np.ndarray) -> None:
        """Remove the rows and columns of G that are not `kept`."""
        self.size = len(places := np.flatnonzero(kept))
        if not kept[: self.size].all():
            _compress(self._storage, places)

    def solve(self, right: np.ndarray) -> np.ndarray:
        return self._solve(self._solve(right, transposed=False), transposed=True)

    def _solve(self, right: np.ndarray, transposed: bool) -> np.ndarray:
        return lapack.dtrtrs(self._storage[: self.size].T, right, lower=1, trans=transposed)[0]


def with_room(storage: np.ndarray, used: int, needed: int) -> np.ndarray:
    """Return a square array with the same first rows and columns, and with `needed` of them."""
    if needed <= len(storage):
        return storage
    larger = np.empty((int(_GROWTH * needed),) * 2)
    larger[:used, :used] = storage[:used, :used]
    return larger


@kernel
def _compress(R: Any, kept: Any) -> None:
    """Move the kept columns together, and rotate away what then lies below the diagonal."""
    size, start = len(kept), 0  # the first column that moves and reaches down to the row
    while kept[start] == start:
        start += 1
    for i in range(kept[size - 1] + 1):
        while kept[start] < i:
            start += 1
        row = R[i]
        for j in range(start, size):
            row[j] = row[kept[j]]
        for j in range(start, min(i, size)):
            _rotate(address(R[j]) + j, address(row) + j, size - j)


@inlined
def _rotate(first: Any, second: Any, count: int) -> None:
    """Turn two rows so that the second begins with zero."""
    length = np.hypot(first[0], second[0])
    if length > 0:
        cosine, sine = first[0] / length, second[0] / length
        for k in range(count):
            a, b = first[k], second[k]
            first[k], second[k] = cosine * a + sine * b, cosine * b - sine * a
