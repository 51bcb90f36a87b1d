"""The two dear operations of a proof, which a back end may do faster."""

from collections.abc import Callable
from functools import partial

from torch import Tensor

from torchpdhg.operators import LinearOperator
from torchpdhg.regularizers._inverse import divide_spectrum


class Transforms:
    def operator(self, K: LinearOperator) -> LinearOperator:
        """Return the task's operator, or one that equals it up to rounding in any precision."""
        return K

    def divider(self, eigenvalues: Tensor, dims: int) -> Callable[[Tensor], Tensor]:
        """Return the inverse of the matrix that has these eigenvalues for the cosines."""
        return partial(divide_spectrum, eigenvalues=eigenvalues, dims=dims)
