"""The identity, and stacks of operators."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from torchpdhg._tensors import hypot, join_blocks, split_blocks
from torchpdhg.operators._base import Combination, LinearOperator, check_operator

# Pickles of release 0.1.0 look for these here.
from torchpdhg.operators._base import Product, Scaled, Sum, Transposed  # noqa: F401  # isort: skip


class Identity(LinearOperator):
    """The operator x ↦ x.

    Args:
        shape: The shape of x.

    Example:
        >>> (10 * Identity((2,))).norm()
        10.0
    """

    def __init__(self, shape: int | Sequence[int]) -> None:
        super().__init__(shape, shape)

    def _apply(self, x: Tensor) -> Tensor:
        return x

    def _adjoint(self, y: Tensor) -> Tensor:
        return y

    def _norm(self) -> float:
        return 1.0


class Stack(Combination):
    """x ↦ (A₁x, A₂x, …), flattened and put end to end along one axis.

    Its norm is bounded by (Σ‖Aᵢ‖²)^½. Pair it with a `functions.SeparableSum` over `block_shapes`.

    Args:
        operators: The Aᵢ, which share their `in_shape`.

    Attributes:
        block_shapes: The `out_shape` of each Aᵢ.

    Example:
        >>> A = Stack([Identity((2,)), 3 * Identity((2,))])
        >>> A.split(A(torch.tensor([1.0, 2.0])))
        [tensor([1., 2.]), tensor([3., 6.])]
    """

    def __init__(self, operators: Sequence[LinearOperator]) -> None:
        for operator in operators:
            check_operator(operator)
        if len({operator.in_shape for operator in operators}) != 1:
            raise ValueError(f"Stack needs operators of one input shape, but got {list(operators)}")
        self.operators = tuple(operators)
        self.block_shapes = tuple(operator.out_shape for operator in operators)
        super().__init__(operators[0].in_shape, sum(map(math.prod, self.block_shapes)))

    def split(self, y: Tensor) -> list[Tensor]:
        """View an output, or a solve's dual variable, as one tensor for each of `block_shapes`."""
        return split_blocks(y, self.block_shapes)

    def tensors(self) -> list[Tensor]:
        return [tensor for operator in self.operators for tensor in operator.tensors()]

    def _apply(self, x: Tensor) -> Tensor:
        blocks = [operator.apply(x) for operator in self.operators]
        return join_blocks(blocks, x.shape[: x.ndim - len(self.in_shape)])

    def _adjoint(self, y: Tensor) -> Tensor:
        pairs = zip(self.operators, self.split(y), strict=True)
        return reduce(torch.add, (operator.adjoint(block) for operator, block in pairs))

    def _norm(self) -> Any:
        return hypot(*(operator.recorded_norm() for operator in self.operators))
