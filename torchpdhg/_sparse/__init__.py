"""The fused CPU back end for a `Matrix` between elementwise functions."""

from torchpdhg._core.backend import Backend, wants
from torchpdhg._core.structure import Structure
from torchpdhg._sparse.prox import as_piecewise
from torchpdhg.operators import Matrix


def accelerate(structure: Structure, name: str) -> Backend | None:
    problem = structure.problem
    if not wants("numba", name, problem.device):
        return None
    A, smooth = problem.A, problem.f2 is not None or problem.g2 is not None
    if not isinstance(A, Matrix) or smooth or problem.batch_shape or 0 in A.matrix.shape:
        return None
    f, g = as_piecewise(problem.f), as_piecewise(problem.g)
    if f is None or g is None or not _has_plain_products(A):
        return None
    from torchpdhg._sparse.backend import FusedSparse

    return FusedSparse(structure, A, f, g)


def _has_plain_products(A: Matrix) -> bool:
    """The kernel reads the entries, so it would overlook a subclass's own products."""
    inherited = type(A)._apply is Matrix._apply and type(A)._adjoint is Matrix._adjoint
    return inherited or getattr(A, "plain_products", False)
