"""Solves Aᵀp = r for a regulariser's operator A, which makes a dual point exactly feasible."""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchpdhg.operators import Gradient, LinearOperator
from torchpdhg.operators._cosine import cosine_transform
from torchpdhg.operators._imaging import Repeated
from torchpdhg.regularizers._grid import Grid


class Inverse(ABC):
    """A right inverse of Aᵀ. It only saves time: without one, conjugate gradients do its work.

    Attributes:
        normal_bound: A pair (a, b) for the image and for each field, such that a + b·DᵀD on these
            planes is at least AᵀA, when the output is scaled as `StepScales.planes` says.
    """

    normal_bound: tuple[tuple[float, float], ...] = ((0.0, 1.0),)

    @abstractmethod
    def null_part(self, r: Tensor) -> Tensor:
        """Project onto the null space of A, which no Aᵀp can reach."""

    @abstractmethod
    def solve(self, r: Tensor) -> Tensor:
        """Return a short p with Aᵀp = r, for an r that has no part in the null space."""


class HasInverse(LinearOperator):
    @abstractmethod
    def inverse(self) -> Inverse: ...


class GradientInverse(Inverse):
    """p = D(DᵀD)⁻¹r, a Poisson solve. The null space holds a constant for each channel."""

    def __init__(self, gradient: Gradient) -> None:
        self._gradient, self._dims = gradient, gradient.spatial_dims

    def null_part(self, r: Tensor) -> Tensor:
        return r.mean(tuple(range(-self._dims, 0)), keepdim=True).expand_as(r)

    def solve(self, r: Tensor) -> Tensor:
        eigenvalues = laplacian_eigenvalues(self._gradient, r)
        eigenvalues.view(-1)[0] = math.inf
        return self._gradient.apply(divide_spectrum(r, eigenvalues, self._dims))


class OrthogonalInverse(Inverse):
    """p = Ar, since AᵀA = I."""

    normal_bound = ((1.0, 0.0),)

    def __init__(self, operator: LinearOperator) -> None:
        self._operator = operator

    def null_part(self, r: Tensor) -> Tensor:
        return torch.zeros_like(r)

    def solve(self, r: Tensor) -> Tensor:
        return self._operator.apply(r)


def inverse_of(operator: LinearOperator, grid: Grid) -> Inverse | None:
    """Return that of the grid's gradient, or what a regulariser's own operator offers."""
    if isinstance(operator, HasInverse):
        return operator.inverse()
    A = operator.inner if type(operator) is Repeated else operator
    if type(A) is Gradient and A.spacing == grid.spacing:
        return GradientInverse(grid.gradient)
    return None


def laplacian_eigenvalues(gradient: Gradient, like: Tensor) -> Tensor:
    """Return those of DᵀD, whose eigenvectors are the cosines."""
    total = like.new_zeros(())
    for size, step in zip(
        gradient.in_shape[-gradient.spatial_dims :], gradient.spacing, strict=True
    ):
        angles = torch.arange(size, dtype=like.dtype, device=like.device) * (math.pi / 2 / size)
        total = total[..., None] + (2 / step * angles.sin()).square()
    return total


def divide_spectrum(x: Tensor, eigenvalues: Tensor, dims: int) -> Tensor:
    return cosine_transform(cosine_transform(x, dims).div_(eigenvalues), dims, inverse=True)
