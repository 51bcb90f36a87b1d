"""A `Matrix` as the kernels see it, and its products on several threads."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpdhg._tensors import NUMPY_DTYPES
from torchpdhg.backends._cpu.sparse_kernels import COUNTERS, Rows, multiply
from torchpdhg.backends._cpu.threads import run_together
from torchpdhg.operators import Matrix

# Work is counted in entries of a sparse matrix.
_ROW_WORK, _DENSE_WORK = 6, 0.3
_WORK_PER_CHUNK = 2**14
_MAX_CHUNKS = 256
_WORK_PER_THREAD = 2**18  # Less is done sooner than a thread wakes up.
_PASS_PER_THREAD = 2**15  # Threads lose more than this at the end of each pass.


class FusedMatrix:
    """The rows of A and of Aᵀ, for vectors of one precision. Sparse entries are not copied."""

    def __init__(self, A: Matrix, dtype: torch.dtype) -> None:
        self.dtype = NUMPY_DTYPES[dtype]
        narrowed = A.matrix.dtype == torch.float64 and dtype == torch.float32
        matrix, transpose = A.in_precision(dtype) if narrowed else (A.matrix, A.transpose)
        empty = np.empty(0, self.dtype)
        shift = empty if A._shift is None else A._shift.numpy().astype(self.dtype)
        ones = np.ones(matrix.shape[0] if len(shift) else 0, self.dtype)
        self.rows, row_work = self._describe(matrix, ones[:1], shift)
        self.columns, column_work = self._describe(transpose, shift, ones)
        self.work = max(row_work + column_work, 1)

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

    def _describe(self, matrix: Tensor, lift: np.ndarray, probe: np.ndarray) -> tuple[Rows, int]:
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
        return Rows(starts, indices, entries, dense, lift, probe, cuts), int(work[-1])


def fused_matrix(A: Matrix, dtype: torch.dtype) -> FusedMatrix:
    """Return the kernels' view of A, which is kept with A unless it is a copy that may go stale."""
    if dtype in A._fused:
        return A._fused[dtype]
    fused = FusedMatrix(A, dtype)
    if A.is_sparse:
        A._fused[dtype] = fused
    return fused
