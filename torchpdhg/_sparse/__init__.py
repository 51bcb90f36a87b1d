"""The fused back ends for a `Matrix` between elementwise functions. They load on use."""

from typing import Any

import torch

from torchpdhg._core.backend import Backend, wants
from torchpdhg._core.problem import Problem
from torchpdhg._core.structure import Structure
from torchpdhg._solver.comparison import find_differences
from torchpdhg._sparse.prox import Piecewise, as_piecewise
from torchpdhg._triton.check import passes
from torchpdhg.operators import Matrix


def accelerate(structure: Structure, name: str) -> Backend | None:
    """Return the fused back end that `backend=name` asks for, if there is one."""
    problem = structure.problem
    if wants("numba", name, problem.device) and (parts := _parts(problem)):
        from torchpdhg._sparse.backend import FusedSparse

        return FusedSparse(structure, *parts)
    if wants("triton", name, problem.device) and (parts := _parts(problem)):
        from torchpdhg._sparse.cuda.backend import TritonSparse
        from torchpdhg._sparse.cuda.trial import kind_of

        kind = kind_of(parts[0], problem.dtype)
        if passes(kind, problem.device, lambda: _differences(kind, problem.device)):
            return TritonSparse(structure, *parts)
    return None


def _differences(kind: Any, device: torch.device) -> list[str]:
    from torchpdhg._sparse.cuda.backend import TritonSparse
    from torchpdhg._sparse.cuda.trial import trials

    for trial, steps in trials(kind, device):
        parts = _parts(trial.problem)
        assert parts is not None
        if wrong := find_differences(TritonSparse(trial, *parts), trial, steps):
            return wrong
    return []


def _parts(problem: Problem) -> tuple[Matrix, Piecewise, Piecewise] | None:
    """Return A, f and g, if the kernels can take the problem."""
    A, smooth = problem.A, problem.f2 is not None or problem.g2 is not None
    if not isinstance(A, Matrix) or smooth or problem.batch_shape or 0 in A.matrix.shape:
        return None
    f, g = as_piecewise(problem.f), as_piecewise(problem.g)
    return None if f is None or g is None or not _has_plain_products(A) else (A, f, g)


def _has_plain_products(A: Matrix) -> bool:
    """The kernel reads the entries, so it would overlook a subclass's own products."""
    inherited = type(A)._apply is Matrix._apply and type(A)._adjoint is Matrix._adjoint
    return inherited or getattr(A, "plain_products", False)
