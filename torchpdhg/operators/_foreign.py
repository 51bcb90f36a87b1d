"""Matrices, and SciPy's and PyLops' operators, as callables on tensors."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpdhg._tensors import Shape
from torchpdhg.operators._matrix import Matrix
from torchpdhg.operators._opaque import apply_opaque

_Map = Callable[[Tensor], Tensor]


def is_foreign(operator: Any) -> bool:
    return hasattr(operator, "matvec") or hasattr(operator, "tocsr") or type(operator) is np.ndarray


def as_callables(operator: Any, in_shape: Shape) -> tuple[_Map, _Map]:
    """Return x ↦ Ax and y ↦ Aᵀy. They compute on the host, wherever their argument is."""
    if not hasattr(operator, "matvec"):
        from scipy.sparse.linalg import aslinearoperator

        operator = aslinearoperator(operator)
    rows, columns = map(int, operator.shape)
    if np.dtype(operator.dtype).kind == "c":
        raise TypeError("the operator is complex; stack its real and its imaginary part")
    out_shape = _out_shape(tuple(getattr(operator, "dimsd", (rows,))), columns, in_shape)
    forward = partial(_multiply, operator.matvec, out_shape)
    adjoint = partial(_multiply, operator.rmatvec, in_shape)
    return (
        partial(apply_opaque, forward=forward, adjoint=adjoint),
        partial(apply_opaque, forward=adjoint, adjoint=forward),
    )


def matrix_callables(matrix: Tensor, in_shape: Shape) -> tuple[_Map, _Map]:
    """Return x ↦ Ax and y ↦ Aᵀy for a dense or sparse tensor, on its own device."""
    A = Matrix(matrix)
    out_shape = _out_shape(A.out_shape, A.in_shape[0], in_shape)
    return partial(_on_flattened, A.apply, out_shape), partial(_on_flattened, A.adjoint, in_shape)


def _on_flattened(product: _Map, shape: Shape, x: Tensor) -> Tensor:
    return product(x.flatten()).reshape(shape)


def _out_shape(own: Shape, columns: int, in_shape: Shape) -> Shape:
    if columns != math.prod(in_shape):
        raise ValueError(f"the operator takes {columns} values, but in_shape is {in_shape}")
    return in_shape if own == (columns,) else own


def _multiply(product: Callable[[np.ndarray], Any], shape: Shape, x: Tensor) -> Tensor:
    try:
        result = product(x.cpu().numpy().flatten())
    except NotImplementedError as error:
        raise ValueError("the operator has no adjoint; give it an rmatvec") from error
    return torch.tensor(np.ascontiguousarray(result), dtype=x.dtype, device=x.device).reshape(shape)
