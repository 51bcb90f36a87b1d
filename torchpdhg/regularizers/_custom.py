"""A regulariser made of a function and an operator."""

from typing import Any

from torchpdhg.functions import Function
from torchpdhg.functions._base import check_function
from torchpdhg.operators import Identity, LinearOperator
from torchpdhg.operators._dot_test import verified_operator
from torchpdhg.operators._imaging import Repeated
from torchpdhg.regularizers._base import Regularizer
from torchpdhg.regularizers._grid import Grid


class Custom(Regularizer):
    """function(operator(x)), for one size of image.

    Args:
        function: A `functions.Function` with a prox. The solve proves no gap without its conjugate.
        operator: A `LinearOperator` that takes the image's spatial shape, and then serves each
            channel, or the shape with the channels first. None is the identity. One that is not
            built in must pass the dot test.

    Example:
        >>> import torch
        >>> from torchpdhg.functions import L1
        >>> from torchpdhg.operators import Convolution
        >>> curvature = Custom(L1(), Convolution([[1.0, -2.0, 1.0]], (1, 4)))
        >>> curvature(torch.tensor([[0.0, 0.0, 1.0, 1.0]]))
        tensor(2.)
    """

    def __init__(self, function: Function, operator: Any = None) -> None:
        check_function(function)
        self._function = function
        self._operator = None if operator is None else verified_operator(operator)

    def function(self, grid: Grid) -> Function:
        return self._function

    def operator(self, grid: Grid) -> LinearOperator:
        if self._operator is None:
            return Identity(grid.shape)
        own = self._operator.in_shape
        repeats = len(own) < len(grid.shape) and grid.shape[-len(own) :] == own
        return Repeated(self._operator, grid.shape[: -len(own)]) if repeats else self._operator

    def coupled_axes(self, spatial_dims: int) -> int:
        own = () if self._operator is None else self._operator.in_shape
        return spatial_dims + (len(own) > spatial_dims)

    def __repr__(self) -> str:
        return f"Custom({type(self._function).__name__}, {self._operator!r})"
