"""Diagonal preconditioners: steps that differ between the entries of x and of y."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpdhg._core.problem import Problem
from torchpdhg.functions import SeparableSum
from torchpdhg.operators import LinearOperator, Matrix, Stack
from torchpdhg.operators._equilibrate import equilibrate


class Scaling(NamedTuple):
    """Factors t of τ and s of σ, and a bound on the norm of diag(s)^½ A diag(t)^½.

    `lipschitz` is that of ∇f2 in the variable x/√t. Without it, f2's own constant is used.
    """

    primal: Tensor | None
    dual: Tensor | None
    norm: float
    lipschitz: float | None = None


class _Rescaled(LinearOperator):
    def __init__(self, inner: LinearOperator, primal: Tensor, dual: Tensor) -> None:
        super().__init__(inner.in_shape, inner.out_shape)
        self.inner, self.columns, self.rows = inner, primal.sqrt(), dual.sqrt()

    def _apply(self, x: Tensor) -> Tensor:
        return self.rows * self.inner.apply(self.columns * x)

    def _adjoint(self, y: Tensor) -> Tensor:
        return self.columns * self.inner.adjoint(self.rows * y)


def scaled_norm(A: LinearOperator, primal: Tensor, dual: Tensor) -> float:
    """Bound the norm of diag(dual)^½ A diag(primal)^½."""
    return _Rescaled(A, primal, dual).norm()


def choose_scaling(problem: Problem) -> Scaling | None:
    """Choose a scaling that the problem's proxes accept, if there is one."""
    A, g = problem.A, problem.g
    if problem.f2 is not None or problem.g2 is not None:
        return None  # One Lipschitz constant for all entries would waste most of a scaled step.
    if isinstance(A, Matrix) and problem.f.elementwise and g.elementwise:
        primal, dual = equilibrate(A)
        return Scaling(primal, dual, min(scaled_norm(A, primal, dual), 1.0))
    if isinstance(A, Stack) and isinstance(g, SeparableSum) and g.shapes == A.block_shapes:
        blocks = [
            torch.full(
                (math.prod(block.out_shape),),
                (block.norm() or 1.0) ** -2,
                dtype=problem.dtype,
                device=problem.device,
            )
            for block in A.operators
        ]
        return Scaling(None, torch.cat(blocks), math.sqrt(len(blocks)))
    return None
