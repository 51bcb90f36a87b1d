"""The value of a regulariser, as a function of the image that autograd follows."""

import warnings

from torch import Tensor

from torchpdhg._core.problem import Problem
from torchpdhg._core.state import Batch
from torchpdhg._core.structure import Structure
from torchpdhg._errors import ConvergenceWarning
from torchpdhg._solver.options import Options
from torchpdhg._solver.run import run
from torchpdhg.functions import Function
from torchpdhg.operators import LinearOperator
from torchpdhg.regularizers._variable import Variable


def value_of(h: Function, A: LinearOperator, variable: Variable, image: Tensor) -> Tensor:
    """Return h(Ax) of each independent problem, at the fields that make it least."""
    batch, Ax = Batch(variable.grid.batch_shape), A.apply(variable.with_zero_fields(image))
    if not variable.fields:
        return batch.sum(h.terms(Ax))
    # The operator's norm and the first steps suit values of about one.
    size = batch.flatten(Ax.detach().abs()).mean(1)
    offset = Ax.detach() / batch.spread(size.where(size > 0, 1.0), Ax)
    on_fields = A @ _Fields(variable)
    problem = Problem(None, h.translated(-offset), on_fields, batch_shape=batch.shape)
    result = run(Structure(problem), Options())
    if not result.converged.all():
        warnings.warn(f"in the regulariser's value: {result.message}", ConvergenceWarning, 3)
    least = batch.sum(h.terms(offset + on_fields.apply(result.x))) * size
    # The gradient of a minimum is that of the Lagrangian at the saddle point (Danskin's theorem).
    return least + batch.sum(result.y * (Ax - Ax.detach()))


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
