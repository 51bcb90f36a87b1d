"""A `Matrix` as the kernels see it, and its products on several threads."""

import weakref
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchpdhg._fork import kernel_threads
from torchpdhg._sparse.kernels import CACHED_ENTRIES, COUNTERS, Rows, multiply
from torchpdhg._tensors import NUMPY_DTYPES
from torchpdhg._threads import run_together
from torchpdhg.operators import Matrix

# Work is counted in entries of a sparse matrix.
_ROW_WORK, _DENSE_WORK = 6, 0.3
_WORK_PER_CHUNK = 2**14
_MAX_CHUNKS = 256  # A chunk's number must fit in a byte.
_MANY_ROWS = 2048  # The branch predictor learns the lengths of fewer.
_SHORT_ROW, _LONG_ROW = 8, 64  # entries
_WORK_PER_THREAD = 2**18  # Less is done sooner than a thread wakes up.
_PASS_PER_THREAD = 2**15  # Threads lose more than this at the end of each pass.


class FusedMatrix:
    """The rows of A and of Aᵀ, for vectors of one precision."""

    def __init__(self, A: Matrix, dtype: torch.dtype) -> None:
        self.dtype = NUMPY_DTYPES[dtype]
        # A may keep this object, and a cycle would hold the entries until the next collection.
        self._A, (height,), (width,) = weakref.proxy(A), A.out_shape, A.in_shape
        self._narrowed = A.transpose.dtype == torch.float64 and dtype == torch.float32
        self._shift = np.empty(0, self.dtype)
        if A.shift is not None:
            self._shift = A.shift.numpy().astype(self.dtype)
        self._ones = np.ones(height if len(self._shift) else 0, self.dtype)
        entries = len(A.transpose.values()) if A.is_sparse else _DENSE_WORK * height * width
        self.work = int(2 * entries + _ROW_WORK * (height + width))

    @cached_property
    def rows(self) -> Rows:
        matrix = self._A.in_precision(torch.float32)[0] if self._narrowed else self._A.matrix
        return self._describe(matrix, self._ones[:1], self._shift)

    @cached_property
    def columns(self) -> Rows:
        matrix = self._A.in_precision(torch.float32)[1] if self._narrowed else self._A.transpose
        return self._describe(matrix, self._shift, self._ones)

    def apply(self, x: np.ndarray) -> np.ndarray:
        return self._multiply(self.rows, x)

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        return self._multiply(self.columns, y)

    def run(self, task: Callable[[np.ndarray], None], passes: int) -> None:
        """Call a kernel with fresh counters, on as many threads as its passes can keep busy."""
        work = self.work // 2
        useful = min(work * passes // _WORK_PER_THREAD, work // _PASS_PER_THREAD)
        threads = max(min(kernel_threads(), useful), 1)
        run_together([partial(task, np.zeros(COUNTERS, np.int64))] * threads)

    def _multiply(self, rows: Rows, vector: np.ndarray) -> np.ndarray:
        product = np.empty(rows.cuts[-1], self.dtype)
        self.run(partial(multiply, rows, np.ascontiguousarray(vector, self.dtype), product), 1)
        return product

    def _describe(self, matrix: Tensor, lift: np.ndarray, probe: np.ndarray) -> Rows:
        matrix, (height, width) = matrix.detach(), matrix.shape
        empty, none = np.empty(0, self.dtype), np.empty(0, np.int32)
        if matrix.layout == torch.strided:
            dense = np.ascontiguousarray(matrix.resolve_neg().numpy(), self.dtype).reshape(-1)
            cuts = _cuts(np.arange(height + 1) * (_DENSE_WORK * width + _ROW_WORK))
            return Rows(none, none, empty, none, dense, lift, probe, cuts)
        parts = matrix.crow_indices(), matrix.col_indices(), matrix.values()
        starts, indices, entries = (np.ascontiguousarray(part.numpy()) for part in parts)
        cuts = _cuts(starts + _ROW_WORK * np.arange(height + 1))
        rows = Rows(starts, indices, entries, none, empty, lift, probe, cuts)
        longest = _LONG_ROW if len(entries) <= CACHED_ENTRIES else _SHORT_ROW
        worth_a_copy = _MANY_ROWS <= height < 2**31 and len(entries) < longest * height
        return _by_length(rows, width) if worth_a_copy else rows


def fused_matrix(A: Matrix, dtype: torch.dtype) -> FusedMatrix:
    """Return the kernels' view of A, which is kept with A unless it is a copy that may go stale."""
    if dtype in A.fused:
        return A.fused[dtype]
    fused = FusedMatrix(A, dtype)
    if A.is_sparse:
        A.fused[dtype] = fused
    return fused


def identity_rows(size: int, dtype: Any) -> Rows:
    starts, empty = np.arange(size + 1, dtype=np.int32), np.empty(0, dtype)
    ones, cuts = np.ones(size, dtype), np.array([0, size], np.int64)
    return Rows(starts, starts[:-1], ones, starts[:0], empty, empty, empty, cuts)


def _cuts(work: np.ndarray) -> np.ndarray:
    """Cut the rows into chunks of equal work, given the work that comes before each row."""
    chunks = int(min(max(work[-1] // _WORK_PER_CHUNK, 1), _MAX_CHUNKS))
    inner = np.searchsorted(work, work[-1] * np.arange(1, chunks) // chunks)
    return np.array(sorted({0, *inner.tolist(), len(work) - 1}), np.int64)


def _by_length(rows: Rows, width: int) -> Rows:
    """Sort the rows of each chunk by length, so that the processor foresees where each ends.

    A product with rows of a few entries, as in a lasso's working set, is then up to twice as fast.
    """
    lengths, chunks = np.diff(rows.starts), np.arange(len(rows.cuts) - 1, dtype=np.uint16)
    keys = 256 * chunks.repeat(np.diff(rows.cuts)) + lengths.clip(max=255).astype(np.uint16)
    order = keys.argsort(kind="stable").astype(np.int32)  # a radix sort, on 16 bits
    copy = sparse.csr_array((rows.entries, rows.indices, rows.starts), (len(order), width))[order]
    return rows._replace(starts=copy.indptr, indices=copy.indices, entries=copy.data, order=order)
