"""A `Matrix` as the kernels see it, and its products on several threads."""

import weakref
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpdhg._tensors import NUMPY_DTYPES
from torchpdhg.backends._cpu.sparse.kernels import COUNTERS, Rows, multiply
from torchpdhg.backends._cpu.threads import run_together
from torchpdhg.operators import Matrix

# Work is counted in entries of a sparse matrix.
_ROW_WORK, _DENSE_WORK = 6, 0.3
_WORK_PER_CHUNK = 2**14
_MAX_CHUNKS = 256
_SHORT_ROW, _MANY_ROWS = 8, 4096  # The branch predictor learns the lengths of fewer rows.
_WORK_PER_THREAD = 2**18  # Less is done sooner than a thread wakes up.
_PASS_PER_THREAD = 2**15  # Threads lose more than this at the end of each pass.


class FusedMatrix:
    """The rows of A and of Aᵀ, for vectors of one precision. Sparse entries are not copied."""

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
        threads = max(min(torch.get_num_threads(), useful), 1)
        run_together([partial(task, np.zeros(COUNTERS, np.int64))] * threads)

    def _multiply(self, rows: Rows, vector: np.ndarray) -> np.ndarray:
        product = np.empty(rows.cuts[-1], self.dtype)
        self.run(partial(multiply, rows, np.ascontiguousarray(vector, self.dtype), product), 1)
        return product

    def _describe(self, matrix: Tensor, lift: np.ndarray, probe: np.ndarray) -> Rows:
        matrix, (height, width) = matrix.detach(), matrix.shape
        empty, no_indices = np.empty(0, self.dtype), np.empty(0, np.int32)
        if matrix.layout == torch.strided:
            dense = np.ascontiguousarray(matrix.resolve_neg().numpy(), self.dtype).reshape(-1)
            arrays: list[Any] = [no_indices, no_indices, empty, dense]
            work = np.arange(height + 1) * (_DENSE_WORK * width + _ROW_WORK)
        else:
            parts = matrix.crow_indices(), matrix.col_indices(), matrix.values()
            arrays = [*(np.ascontiguousarray(part.numpy()) for part in parts), empty]
            work = arrays[0] + _ROW_WORK * np.arange(height + 1)
        chunks = int(min(max(work[-1] // _WORK_PER_CHUNK, 1), _MAX_CHUNKS))
        inner = np.searchsorted(work, work[-1] * np.arange(1, chunks) // chunks)
        cuts = np.array(sorted({0, *inner.tolist(), height}), np.int64)
        starts, indices, entries, dense = arrays
        short = _MANY_ROWS <= height < 2**31 and 0 < len(entries) < _SHORT_ROW * height
        owners = np.arange(height, dtype=np.int32).repeat(np.diff(starts)) if short else no_indices
        return Rows(starts, indices, entries, owners, dense, lift, probe, cuts)


def fused_matrix(A: Matrix, dtype: torch.dtype) -> FusedMatrix:
    """Return the kernels' view of A, which is kept with A unless it is a copy that may go stale."""
    if dtype in A.fused:
        return A.fused[dtype]
    fused = FusedMatrix(A, dtype)
    if A.is_sparse:
        A.fused[dtype] = fused
    return fused
