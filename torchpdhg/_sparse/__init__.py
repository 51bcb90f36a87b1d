"""The fused back ends for a `Matrix` between elementwise functions. They load on use."""

from torchpdhg._core.backend import Backend, wants
from torchpdhg._core.structure import Structure
from torchpdhg._sparse.parts import as_parts
from torchpdhg._sparse.shared import SharedRows
from torchpdhg._triton.check import passes


def accelerate(structure: Structure, name: str) -> Backend | None:
    """Return the fused back end that `backend=name` asks for, if there is one."""
    problem, A = structure.problem, structure.problem.A
    own_rows = A.own if isinstance(A, SharedRows) else None
    if wants("numba", name, problem.device) and (parts := as_parts(problem, own_rows)):
        from torchpdhg._sparse.backend import FusedSparse, SharedSparse

        if isinstance(A, SharedRows):
            return SharedSparse(structure, A, *parts[1:])
        return FusedSparse(structure, *parts)
    if wants("triton", name, problem.device) and (parts := as_parts(problem)):
        from torchpdhg._sparse.cuda.backend import TritonSparse
        from torchpdhg._sparse.cuda.trial import differences, kind_of

        kind = kind_of(parts[0], problem.dtype)
        if passes(kind, problem.device, lambda: differences(kind, problem.device)):
            return TritonSparse(structure, *parts)
    return None
