"""The fused CPU back end for a `Matrix` between elementwise functions."""

from typing import TYPE_CHECKING

from torchpdhg._saddle.structure import Structure
from torchpdhg.backends._cpu.sparse.prox import as_kinked
from torchpdhg.operators import Matrix

if TYPE_CHECKING:
    from torchpdhg.backends._torch import Backend


def accelerate(structure: Structure) -> "Backend | None":
    problem = structure.problem
    A, smooth = problem.A, problem.f2 is not None or problem.g2 is not None
    if not isinstance(A, Matrix) or smooth or problem.batch_shape or 0 in A.matrix.shape:
        return None
    f, g = as_kinked(problem.f), as_kinked(problem.g)
    if f is None or g is None:
        return None
    from torchpdhg.backends._cpu.sparse.backend import FusedSparse

    return FusedSparse(structure, A, f, g)
