"""Dense and sparse matrices."""

import copy
import math
import warnings
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpdhg._tensors import as_parameter, as_real_tensor, from_numpy, to_host, widest_dtype
from torchpdhg.operators._base import LinearOperator

_SVD_UP_TO = 2**27  # multiplications


class Matrix(LinearOperator):
    """x ↦ Mx, from (n,) to (m,).

    A sparse matrix is kept twice, as the CSR forms of M and of Mᵀ with 32-bit indices where they
    fit, because a product with a transposed CSR matrix is tens of times slower.

    Args:
        matrix: M, of shape (m, n): a tensor of any layout, a NumPy array or a SciPy sparse matrix.
            Its memory is shared where possible, so leave it unchanged.

    Example:
        >>> A = Matrix(torch.tensor([[3.0, 0.0], [0.0, 4.0]]).to_sparse())
        >>> A(torch.ones(2)), round(A.norm(), 4)
        (tensor([3., 4.]), 4.0)
    """

    # A row that is added to every row of M, which centres its columns and keeps it sparse.
    shift: Tensor | None = None

    def __init__(self, matrix: Any) -> None:
        if not hasattr(matrix, "tocsr"):
            matrix = as_real_tensor(matrix, "the matrix")
        if len(matrix.shape) != 2:
            raise ValueError(f"a matrix has two axes, but this one has shape {tuple(matrix.shape)}")
        if isinstance(matrix, Tensor) and matrix.layout == torch.strided:
            self.matrix = _floating(matrix)
            self._hold(self.matrix.T)
        else:
            self.matrix, transpose = _csr_pair(matrix)
            self._hold(transpose)
        as_parameter(self.matrix.values() if self.is_sparse else self.matrix, "the matrix")

    def _hold(self, transpose: Tensor) -> None:
        super().__init__(*transpose.shape)
        self.transpose = transpose
        self._converted, self.fused = {}, {}

    @cached_property
    def _converted(self) -> dict[torch.dtype, tuple[Tensor, Tensor]]:
        return {}

    @cached_property
    def fused(self) -> dict[Any, Any]:
        """Internal: what a fused back end keeps between solves."""
        return {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"fused": {}}  # It holds views, which a copy would double.

    def __deepcopy__(self, memo: dict[int, Any]) -> "Matrix":
        """torch can clone a CSR tensor, but cannot deep-copy it."""
        state: dict[str, Any] = self.__getstate__() | {"_converted": {}}
        for value in state.values():
            if isinstance(value, Tensor) and value.layout != torch.strided:
                memo.setdefault(id(value), value.clone())
        memo[id(self)] = twin = object.__new__(type(self))
        vars(twin).update(copy.deepcopy(state, memo))
        return twin

    @property
    def is_sparse(self) -> bool:
        """Internal: whether `matrix` and `transpose` are CSR tensors; else they are strided."""
        return self.transpose.layout != torch.strided

    def in_precision(self, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """Internal: M and Mᵀ in `dtype`, converted once."""
        if dtype == self.matrix.dtype:
            return self.matrix, self.transpose
        if dtype not in self._converted:
            self._converted[dtype] = self.matrix.to(dtype), self.transpose.to(dtype)
        return self._converted[dtype]

    def row_starts(self) -> list[np.ndarray]:
        """Internal: the offsets of the rows of a sparse M and of Mᵀ, on the host."""
        return [to_host(part.crow_indices()) for part in (self.matrix, self.transpose)]

    def _apply(self, x: Tensor) -> Tensor:
        image = _multiply(self.in_precision(x.dtype)[0], x)
        return image if self.shift is None else image + (x @ self.shift.to(x.dtype))[..., None]

    def _adjoint(self, y: Tensor) -> Tensor:
        ATy = _multiply(self.in_precision(y.dtype)[1], y)
        return ATy if self.shift is None else ATy + y.sum(-1, True) * self.shift.to(y.dtype)

    def _norm(self) -> Any:
        m, n = self.matrix.shape
        if self.is_sparse or not 0 < m * n * min(m, n) <= _SVD_UP_TO:
            return super()._norm()
        wide = self.matrix.to(widest_dtype(self.matrix.device))
        return torch.linalg.matrix_norm(wide, 2) * (1 + 16 * torch.finfo(wide.dtype).eps)


def _multiply(matrix: Tensor, x: Tensor) -> Tensor:
    if matrix.layout == torch.strided:
        return x @ matrix.T
    if 0 in matrix.shape:
        return x.new_zeros((*x.shape[:-1], matrix.shape[0]))
    if x.ndim == 1:
        return matrix @ x.contiguous()
    columns = x.reshape(math.prod(x.shape[:-1]), x.shape[-1]).T.contiguous()
    return (matrix @ columns).T.reshape(*x.shape[:-1], matrix.shape[0])


def _floating(tensor: Tensor) -> Tensor:
    if tensor.dtype in (torch.float32, torch.float64):
        return tensor
    return tensor.to(torch.float32 if tensor.is_floating_point() else widest_dtype(tensor.device))


def _csr_pair(matrix: Any) -> tuple[Tensor, Tensor]:
    device = torch.device("cpu")
    if isinstance(matrix, Tensor):
        device, matrix = matrix.device, to_scipy(matrix)
    rows = matrix if matrix.format in ("csr", "csc") else matrix.tocsr()
    if not rows.has_canonical_format:
        rows = rows.copy()
        rows.sum_duplicates()
    return csr_tensor(rows.tocsr()).to(device), csr_tensor(rows.T.tocsr()).to(device)


def to_scipy(matrix: Tensor) -> Any:
    """View a sparse tensor as a SciPy matrix; a CSR tensor on the CPU is not copied."""
    from scipy import sparse

    matrix = _floating(matrix.detach().cpu())
    if matrix.layout == torch.sparse_csr:
        parts = matrix.values(), matrix.col_indices(), matrix.crow_indices()
        return sparse.csr_array(tuple(part.numpy() for part in parts), shape=matrix.shape)
    entries = matrix.to_sparse_coo().coalesce()
    positions = tuple(entries.indices().numpy())
    return sparse.coo_array((entries.values().numpy(), positions), shape=matrix.shape)


def csr_tensor(matrix: Any, index: Any = None) -> Tensor:
    """View a SciPy CSR matrix as a tensor, by default with the narrowest indices that fit."""
    index = index or (np.int32 if max(matrix.nnz, *matrix.shape) < 2**31 else np.int64)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        return torch.sparse_csr_tensor(
            from_numpy(matrix.indptr.astype(index, copy=False)),
            from_numpy(matrix.indices.astype(index, copy=False)),
            _floating(as_real_tensor(matrix.data, "the matrix")),
            size=matrix.shape,
            check_invariants=False,
        )
