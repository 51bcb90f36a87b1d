"""Finds the parts of a restoration problem, whichever of its forms it has."""

from typing import Any, NamedTuple

from torch import Tensor

from torchpdhg._core.problem import Problem
from torchpdhg._images.restoration.least_squares import LeastSquares
from torchpdhg._images.restoration.second_order import OnImage
from torchpdhg._tensors import split_blocks
from torchpdhg.functions import Box
from torchpdhg.functions._bounded import Bounded
from torchpdhg.operators import Identity, LinearOperator, Stack
from torchpdhg.operators._second_order import SecondOrder


class Term(NamedTuple):
    """The term function(operator(x))."""

    function: Any
    operator: Any


class Parts:
    """A problem is direct, with the data term as f, or split, with it as the first block of g.

    Attributes:
        blocks: The terms of g, of which the last is the regulariser.
        is_split: Whether the data term is one of them.
        data: The data term, as a function of the image.
        on_image: f, as a function of the image.
        box: The bounds on the image, or None.
        gradient: The first differences.
        second_order: TGV's operator, or None.
        norm: The function that holds the regulariser's weight.
    """

    def __init__(self, problem: Problem) -> None:
        f: Any = problem.f
        g: Any = problem.g
        A = problem.A
        self.blocks = [Term(g, A)]
        if isinstance(A, Stack):
            self.blocks = list(map(Term, g.functions, A.operators))
        self.is_split = len(self.blocks) > 1
        penalty, D = self.blocks[-1]
        self.second_order = D if isinstance(D, SecondOrder) else None
        self.gradient = D.gradient if self.second_order else D
        self.norm = penalty.inner if self.second_order else penalty
        self.on_image = f = f.inner if isinstance(f, OnImage) else f
        self.box = f if isinstance(f, Box) else f.box if isinstance(f, Bounded) else None

        K: LinearOperator = Identity(self.gradient.in_shape)
        if self.is_split:
            f, K = self.blocks[0]
            K = K.inner if self.second_order else K
        elif isinstance(f, LeastSquares):
            K = f.operator
        self.data = Term(f.inner if isinstance(f, Bounded) else f, K)

    def duals(self, y: Tensor) -> list[Tensor]:
        """View y as one variable per block."""
        if not self.is_split:
            return [y]
        return split_blocks(y, [block.operator.out_shape for block in self.blocks])

    def image(self, x: Tensor) -> Tensor:
        """View x without TGV's vector field."""
        return x.select(-self.gradient.spatial_dims - 1, 0) if self.second_order else x


def image_of(problem: Problem, x: Tensor) -> Tensor:
    """View the image within the variable of any denoising or restoration problem."""
    return Parts(problem).image(x)
