"""Finds TV-L1 or ROF denoising in a problem that was built by hand."""

from torch import Tensor

from torchpdhg._core.problem import Problem
from torchpdhg._images.fidelities import L1Fidelity, L2Fidelity
from torchpdhg._images.task import Task
from torchpdhg._tensors import contiguous
from torchpdhg.functions import L1, L21, SquaredL2
from torchpdhg.operators import Gradient
from torchpdhg.regularizers import TV, Grid


def as_denoising(problem: Problem) -> Task | None:
    """Return the task that the problem states, or None. A subclass may be something else."""
    f, g, A, ndim = problem.f, problem.g, problem.A, len(problem.dual_shape)
    if not (type(f) is L1 or type(f) is SquaredL2) or type(g) is not L21 or type(A) is not Gradient:
        return None
    grid = Grid(A, problem.batch_shape, len(A.in_shape) - A.spatial_dims)
    if (
        problem.f2 is not None
        or problem.g2 is not None
        or not isinstance(f.offset, Tensor)
        or isinstance(g.offset, Tensor)
        or g.offset
        or sorted(axis % ndim - ndim for axis in g.dim) != list(grid.norm_axes)
    ):
        return None
    weight = g.weight
    if isinstance(weight, Tensor):
        weight = weight[(None,) * (ndim - weight.ndim)].squeeze(grid.norm_axes[-1])
        weight = weight.to(problem.device)
    return Task(
        grid=grid,
        sample_shape=problem._sample_shape,
        data=contiguous(f.offset.expand(problem.primal_shape), problem.dtype).to(problem.device),
        data_dims=A.spatial_dims,
        fidelity=L1Fidelity() if type(f) is L1 else L2Fidelity(),
        lam=f.weight,
        regularizer=TV(),
        weight=weight,
    )
