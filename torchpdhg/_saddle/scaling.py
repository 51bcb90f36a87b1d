"""Diagonal preconditioners: steps that differ between the entries of x and of y."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpdhg._saddle.problem import Problem
from torchpdhg.functions import SeparableSum
from torchpdhg.operators import Matrix, Stack
from torchpdhg.operators._equilibrate import equilibrate


class Scaling(NamedTuple):
    """Factors t of τ and s of σ, and a bound on the norm of diag(s)^½ A diag(t)^½."""

    primal: Tensor | None
    dual: Tensor | None
    norm: float


def choose_scaling(problem: Problem) -> Scaling | None:
    """Choose a scaling that the problem's proxes accept, if there is one."""
    A, g = problem.A, problem.g
    if problem.f2 is not None or problem.g2 is not None:
        return None  # One Lipschitz constant for all entries would waste most of a scaled step.
    if isinstance(A, Matrix) and problem.f.elementwise and g.elementwise:
        return Scaling(*equilibrate(A), norm=1.0)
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
