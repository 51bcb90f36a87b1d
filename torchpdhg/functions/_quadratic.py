"""Convex quadratic forms."""

from typing import Any

import numpy as np
from torch import Tensor

from torchpdhg._tensors import Shape, widest_dtype
from torchpdhg.functions._base import Function
from torchpdhg.operators._matrix import Matrix, to_scipy
from torchpdhg.operators._norm import estimate_norm

_ROUNDING = 1e-6  # A matrix formed in float32 is symmetric and semidefinite only to this share.
_FACTORED_UP_TO = 2000  # rows; a larger Cholesky factorisation would take seconds


class Quadratic(Function):
    """The quadratic form ½ xᵀQx, for x of shape (..., n). It has no prox, and serves as f2.

    Args:
        Q: A symmetric positive semidefinite (n, n) matrix, dense or sparse. Any other is refused;
            but if it is sparse and has over 2,000 rows, slightly negative curvature may go
            unnoticed.

    Example:
        >>> import torch
        >>> Quadratic(torch.tensor([[2.0, 1.0], [1.0, 2.0]])).gradient(torch.tensor([1.0, 0.0]))
        tensor([2., 1.])
    """

    def __init__(self, Q: Any) -> None:
        self.Q = Q if isinstance(Q, Matrix) else Matrix(Q)
        if self.Q.in_shape != self.Q.out_shape:
            raise ValueError(f"Q must be square, but has shape {tuple(self.Q.matrix.shape)}")
        _check_convex(self.Q)
        self.lipschitz = self.Q.norm()

    def terms(self, x: Tensor) -> Tensor:
        return (x * self.Q.apply(x)).sum(-1) / 2

    def value(self, x: Tensor) -> Tensor:
        return self.terms(x).sum(dtype=widest_dtype(x.device))

    def gradient(self, x: Tensor) -> Tensor:
        return self.Q.apply(x)

    def tensors(self) -> list[Tensor]:
        return self.Q.tensors()

    def check_shape(self, shape: Shape) -> None:
        if shape[-1:] != self.Q.in_shape:
            raise ValueError(f"Q has {self.Q.in_shape[0]} columns, but x has shape {shape}")


def _check_convex(Q: Matrix) -> None:
    from scipy import sparse

    matrix = to_scipy(Q.matrix).tocsr().astype(float)
    diagonal = matrix.diagonal()
    if not matrix.count_nonzero():
        return
    # With a unit diagonal, no variable hides its curvature behind the units of another.
    units = np.where(diagonal > 0, diagonal, _ROUNDING * abs(matrix).max())
    scale = sparse.diags_array(units**-0.5)
    matrix = scale @ matrix @ scale
    if abs(matrix - matrix.T).max() > 10 * _ROUNDING:
        raise ValueError("Q must be symmetric; give both of its triangles, or (Q + Q.T)/2")
    row_sums = abs(matrix).sum(axis=1)
    if (2 * matrix.diagonal() >= row_sums).all():
        return
    size, bound = len(diagonal), row_sums.max()
    identity = sparse.eye_array(size)
    if Q.is_sparse and size > _FACTORED_UP_TO:
        reflected = estimate_norm(Matrix(bound * identity - matrix)).lower
        convex = (diagonal >= 0).all() and reflected <= bound * (1 + _ROUNDING)
    else:
        convex = _is_definite((matrix + _ROUNDING * bound * identity).toarray())
    if not convex:
        raise ValueError(
            "Q is not positive semidefinite, so the objective is not convex; only convex "
            "objectives can be minimised, and concave ones maximised"
        )


def _is_definite(matrix: np.ndarray) -> bool:
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True
