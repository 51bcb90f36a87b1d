"""The value of a regulariser, as a function of the image that autograd follows."""

import warnings

import numpy as np
import torch
from torch import Tensor

from torchpdhg._core.measures import Measures
from torchpdhg._core.problem import Problem
from torchpdhg._core.state import Batch, Point, Steps
from torchpdhg._core.structure import Structure
from torchpdhg._errors import ConvergenceWarning
from torchpdhg._solver.options import Options
from torchpdhg._solver.run import run
from torchpdhg._tensors import eager
from torchpdhg.functions import Function
from torchpdhg.operators import LinearOperator
from torchpdhg.regularizers._variable import Variable

_TOL = 1e-3  # of the estimated gap. It takes a few hundred iterations.
_SMALL = 1e-2  # of the value with zero fields, which stands in for a smaller one in its error
# Each round starts from the fields so far, and rescales what they leave. One long solve would be
# slow on a ramp with a little noise, where that is far less than the fields themselves.
_ROUNDS = (300, 1000, 10_000)  # iterations


def value_of(h: Function, A: LinearOperator, variable: Variable, image: Tensor) -> Tensor:
    """Return h(Ax) of each independent problem, at the fields that make it least."""
    batch, Ax = Batch(variable.grid.batch_shape), A.apply(variable.with_zero_fields(image))
    if not variable.fields:
        return batch.sum(h.terms(Ax))
    least, y = eager(_minimise)(h, A @ _Fields(variable), Ax.detach(), batch)
    # The gradient of a minimum is that of the Lagrangian at the saddle point (Danskin's theorem).
    return batch.sum(h.terms(least)) + batch.sum(y * (Ax - Ax.detach()))


def _minimise(h: Function, B: LinearOperator, rest: Tensor, batch: Batch) -> tuple[Tensor, Tensor]:
    """Return rest + Bv for the v that makes a norm h of it least, and the dual solution."""
    y = torch.zeros_like(rest)
    for length in _ROUNDS:
        size = batch.spread(batch.flatten(rest.abs()).mean(1), rest)
        offset = (rest / size).nan_to_num(0.0, 0.0, 0.0)
        problem = Problem(None, h.translated(-offset), B, batch_shape=batch.shape)
        result = run(_LeastValue(problem), Options(tol=_TOL, max_iter=length), y0=y)
        rest, y = rest + size * B.apply(result.x), result.y
        if result.converged.all():
            return rest, y
    warnings.warn(
        "the regulariser's value may be over 0.1% too high", ConvergenceWarning, stacklevel=5
    )
    return rest, y


class _LeastValue(Structure):
    """Estimates the gap. A KKT error would not do, since often Av and Aᵀy both vanish."""

    def sums(self, point: Point, steps: Steps) -> Tensor:
        (v, y), g, A, total = point, self.problem.g, self.problem.A, self.batch.sum
        Av = A.apply(v)
        value, at_zero = total(g.terms(Av)), total(g.terms(torch.zeros_like(Av)))
        # Aᵀy is zero at the optimum. What is left of it could gain about this much.
        gain = total(A.adjoint(y).abs() * (v.abs() + 1))
        gap = value + total(g.conjugate_terms(y)) - total(Av * y) + gain
        error = (gap / value.maximum(_SMALL * at_zero)).where(at_zero != 0, 0.0)
        return torch.stack([value, error], dim=1)

    def conclude(self, table: np.ndarray, point: Point, steps: Steps) -> Measures:
        unproven = np.full(len(table), -np.inf)
        return Measures(table[:, 0], unproven, table[:, 1], unproven)


class _Fields(LinearOperator):
    """Makes the variable from its fields, with a zero image."""

    def __init__(self, variable: Variable) -> None:
        grid, self._variable = variable.grid, variable
        super().__init__(
            (*grid.channel_shape, variable.fields, *grid.spatial_shape), variable.shape
        )

    def _apply(self, x: Tensor) -> Tensor:
        return self._variable.embed(x, 1)

    def _adjoint(self, y: Tensor) -> Tensor:
        return y.narrow(self._variable.axis, 1, self._variable.fields)

    def _norm(self) -> float:
        return 1.0
