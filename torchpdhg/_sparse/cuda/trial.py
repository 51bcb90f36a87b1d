"""Small problems on which the kernels are checked. They reach every branch of every build."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchpdhg._core.problem import Problem
from torchpdhg._core.state import Steps
from torchpdhg._core.structure import Structure
from torchpdhg._solver.comparison import find_differences
from torchpdhg._sparse.cuda.backend import TritonSparse
from torchpdhg._sparse.cuda.schedule import CUT, PIECE, STEPS, WIDTHS
from torchpdhg._sparse.parts import as_parts
from torchpdhg._tensors import NUMPY_DTYPES, to_device
from torchpdhg.functions import Box, Function, Linear
from torchpdhg.functions._elastic_net import ElasticNet
from torchpdhg.operators._matrix import Matrix, csr_tensor

_DENSE_SHAPE = (515, 7)  # just over one tile
_TAU, _SIGMA = np.array([0.3]), np.array([0.7])


class Kind(NamedTuple):
    """All that the code of the kernels depends on."""

    dtype: torch.dtype
    indices: torch.dtype | None  # None for a dense matrix


def kind_of(A: Matrix, dtype: torch.dtype) -> Kind:
    return Kind(dtype, A.transpose.col_indices().dtype if A.is_sparse else None)


def differences(kind: Kind, device: torch.device) -> list[str]:
    """Name the results in which the kernels differ from plain torch."""
    for structure, steps in trials(kind, device):
        parts: Any = as_parts(structure.problem)
        if wrong := find_differences(TritonSparse(structure, *parts), structure, steps):
            return wrong
    return []


def trials(kind: Kind, device: torch.device) -> Iterator[tuple[Structure, Steps]]:
    """Yield two, in which f and g take turns to have a kink and curvature, and to have bounds."""
    rng = np.random.default_rng(0)

    def draw(*shape: int) -> Tensor:
        return to_device(rng.random(shape), device, kind.dtype)

    def curved(size: int) -> Function:
        return ElasticNet(draw(size), draw(size)).translated(draw(size))

    def bounded(size: int) -> Function:
        return Linear(draw(size)) + Box(-draw(size), draw(size))

    if kind.indices is None:
        A = Matrix((draw(*_DENSE_SHAPE) - 0.5) / 10)
    else:
        A = _uneven(kind, device, rng)
        A.shift = draw(*A.in_shape) / PIECE
    (height,), (width,) = A.out_shape, A.in_shape
    for f, g in (curved, bounded), (bounded, curved):
        structure = Structure(Problem(f(width), g(height), A))
        yield structure, Steps(structure.batch, _TAU, _SIGMA, draw(width) + 1, draw(height) + 1)


def _uneven(kind: Kind, device: torch.device, rng: np.random.Generator) -> Matrix:
    """Return a matrix with rows and columns of every group."""
    lengths = [3, 6, *(STEPS * width + 5 for width in WIDTHS[:CUT])]
    rows, columns = np.arange(len(lengths)).repeat(lengths), np.hstack([*map(np.arange, lengths)])
    entries = rng.normal(size=2 * len(rows)).astype(NUMPY_DTYPES[kind.dtype]) / 50
    positions = np.append(rows, columns), np.append(columns, rows)
    matrix = sparse.csr_array((entries, positions))
    A, index = Matrix(matrix), np.int32 if kind.indices == torch.int32 else np.int64
    A.matrix, A.transpose = (csr_tensor(M.tocsr(), index).to(device) for M in (matrix, matrix.T))
    return A
