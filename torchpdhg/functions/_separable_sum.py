"""Sums of functions of separate blocks."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

from torch import Tensor

from torchpdhg._tensors import (
    Parameter,
    Shape,
    as_shape,
    join_blocks,
    split_blocks,
    with_trailing_axes,
)
from torchpdhg.functions._base import Function, Termwise, check_function


class SeparableSum(Termwise):
    """h₁(x₁) + h₂(x₂) + …, where x holds the flattened blocks end to end along its last axis.

    This is the layout that `operators.Stack` returns. `Problem` builds both from two lists.

    Args:
        functions: The function of each block.
        shapes: The shape of each block, such as a stack's `block_shapes`.

    Example:
        >>> import torch
        >>> from torchpdhg.functions import L1, SquaredL2
        >>> SeparableSum([L1(), SquaredL2()], [(2,), (1,)]).value(torch.tensor([1.0, -2.0, 4.0]))
        tensor(11., dtype=torch.float64)
    """

    def __init__(
        self, functions: Sequence[Function], shapes: Sequence[int | Sequence[int]]
    ) -> None:
        if not functions or len(functions) != len(shapes):
            raise ValueError(
                f"SeparableSum needs one shape for each function, but got {len(functions)} "
                f"functions and {len(shapes)} shapes"
            )
        for function in functions:
            check_function(function)
        self.functions = tuple(functions)
        self.shapes = tuple(map(as_shape, shapes))
        self.elementwise = all(function.elementwise for function in functions)

    @cached_property
    def strong_convexity(self) -> float:  # type: ignore[override]
        return min(function.strong_convexity for function in self.functions)

    @cached_property
    def lipschitz(self) -> float:  # type: ignore[override]
        return max(function.lipschitz for function in self.functions)

    @property
    def has_conjugate(self) -> bool:
        return all(function.has_conjugate for function in self.functions)

    def terms(self, x: Tensor) -> Tensor:
        return self._map(lambda h, block: _per_entry(h.terms(block), block, x.shape[:-1]), x)

    def prox(self, x: Tensor, step: Parameter) -> Tensor:
        return self._map_with_step(lambda h, block, s: h.prox(block, s), x, step)

    def gradient(self, x: Tensor) -> Tensor:
        return self._map(lambda h, block: h.gradient(block), x)

    def conjugate_terms(self, y: Tensor) -> Tensor:
        return self._map(
            lambda h, block: _per_entry(h.conjugate_terms(block), block, y.shape[:-1]), y
        )

    def conjugate_prox(self, y: Tensor, step: Parameter) -> Tensor:
        return self._map_with_step(lambda h, block, s: h.conjugate_prox(block, s), y, step)

    def conjugate_gradient(self, y: Tensor) -> Tensor:
        return self._map(lambda h, block: h.conjugate_gradient(block), y)

    def dual_excess(self, y: Tensor) -> Tensor:
        return self._map(lambda h, block: h.dual_excess(block).expand_as(block), y)

    def tensors(self) -> list[Tensor]:
        return [tensor for function in self.functions for tensor in function.tensors()]

    def check_shape(self, shape: Shape) -> None:
        size = sum(map(math.prod, self.shapes))
        if shape[-1:] != (size,):
            raise ValueError(
                f"SeparableSum has {size} entries in its blocks, but is given shape {shape}"
            )
        for function, block in zip(self.functions, self.shapes, strict=True):
            function.check_shape(shape[:-1] + block)

    def _map(self, action: Callable[[Function, Tensor], Tensor], x: Tensor) -> Tensor:
        return join_blocks(
            list(map(action, self.functions, split_blocks(x, self.shapes))), x.shape[:-1]
        )

    def _map_with_step(
        self, action: Callable[[Function, Tensor, Parameter], Tensor], x: Tensor, step: Parameter
    ) -> Tensor:
        blocks = split_blocks(x, self.shapes)
        return join_blocks(
            list(map(action, self.functions, blocks, self._steps(step))), x.shape[:-1]
        )

    def _steps(self, step: Parameter) -> Sequence[Parameter]:
        """Give each block its steps; a block that is not elementwise must have equal ones."""
        if not isinstance(step, Tensor) or step.ndim == 0:
            return [step] * len(self.functions)
        if step.shape[-1] == 1:
            return [step.reshape(step.shape[:-1] + (1,) * len(shape)) for shape in self.shapes]
        return [
            steps if function.elementwise else _first(steps, len(shape))
            for function, shape, steps in zip(
                self.functions, self.shapes, split_blocks(step, self.shapes), strict=True
            )
        ]


def _first(steps: Tensor, block_dims: int) -> Tensor:
    """Keep the first of each sample's steps, in a shape that broadcasts against its block."""
    corner = steps.as_strided(
        steps.shape[: steps.ndim - block_dims] + (1,) * block_dims, steps.stride()
    )
    return corner.reshape(()) if corner.numel() == 1 else corner


def _per_entry(terms: Tensor, block: Tensor, batch: Shape) -> Tensor:
    """Share each term out among the entries of its group."""
    if math.prod(batch) > 1 and terms.shape[: len(batch)] != batch:
        raise ValueError(
            f"in a batch of shape {tuple(batch)}, a function must return one value per sample, "
            f"but one returned shape {tuple(terms.shape)}"
        )
    shared = with_trailing_axes(terms, block).expand_as(block)
    return shared * (terms.numel() / max(block.numel(), 1))
