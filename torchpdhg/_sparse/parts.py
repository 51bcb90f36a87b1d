"""Which problems the kernels take. It is the same on the CPU and on CUDA."""

from torchpdhg._core.problem import Problem
from torchpdhg._sparse.prox import Piecewise, as_piecewise
from torchpdhg.operators import Matrix


def as_parts(
    problem: Problem, own_rows: Matrix | None = None
) -> tuple[Matrix, Piecewise, Piecewise] | None:
    """Return A, f and g, if the kernels can take the problem. `own_rows` stands in for its A."""
    A, smooth = own_rows or problem.A, problem.f2 is not None or problem.g2 is not None
    if not isinstance(A, Matrix) or smooth or problem.batch_shape or 0 in A.matrix.shape:
        return None
    f, g = as_piecewise(problem.f), as_piecewise(problem.g)
    return None if f is None or g is None or not _has_plain_products(A) else (A, f, g)


def _has_plain_products(A: Matrix) -> bool:
    """The kernel reads the entries, so it would overlook a subclass's own products."""
    inherited = type(A)._apply is Matrix._apply and type(A)._adjoint is Matrix._adjoint
    return inherited or getattr(A, "plain_products", False)
