"""A matrix whose rows are shared out among ranks."""

from torch import Tensor

from torchpdhg._ranks import Ranks
from torchpdhg.operators import LinearOperator, Matrix


class SharedRows(LinearOperator):
    """This rank's rows of A, whose adjoint is that of all rows: one all-reduce per product."""

    def __init__(self, own: Matrix, ranks: Ranks) -> None:
        super().__init__(own.in_shape, own.out_shape)
        self.own, self.ranks = own, ranks

    def _apply(self, x: Tensor) -> Tensor:
        return self.own.apply(x)

    def _adjoint(self, y: Tensor) -> Tensor:
        return self.ranks.sum_(self.own.adjoint(y))
