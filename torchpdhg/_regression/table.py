"""The operator of a design whose entries are at hand, on the host and on a device."""

from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from torchpdhg._sparse.matrix import FusedMatrix
from torchpdhg._sparse.setup import transposed
from torchpdhg._tensors import computable, to_device, widest_dtype
from torchpdhg.operators import Matrix
from torchpdhg.operators._matrix import csr_tensor, to_scipy


class Table(Matrix):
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
        if not self.is_sparse:
            return self.transpose.T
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


class DeviceTable(Matrix):
    """The copy of a table on a device. It too gets its rows when they are first needed."""

    def __init__(self, table: Table, device: torch.device) -> None:
        self._original = (table,)  # Were it an attribute itself, it would count as a part of A.
        place = partial(to_device, device=device, dtype=widest_dtype(device))
        self._hold(place(table.transpose))
        self.shift = None if table.shift is None else place(table.shift)

    @cached_property
    def matrix(self) -> Tensor:  # type: ignore[override]
        if not self.is_sparse:
            return self.transpose.T
        return to_device(self._original[0].matrix, self.transpose.device, self.transpose.dtype)

    def row_starts(self) -> list[np.ndarray]:
        return self._original[0].row_starts()
