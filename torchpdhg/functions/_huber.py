"""The Huber function: ℓ1 with its corner rounded off."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

from torch import Tensor

from torchpdhg._tensors import Parameter, Shape, as_parameter, like, tensor_like, value_range
from torchpdhg.functions._groups import (
    as_axes,
    check_groups,
    group_norms,
    group_sums,
    project_groups,
)
from torchpdhg.functions._numerics import indicator, ratio, rounding
from torchpdhg.functions._weighted import WeightedSum


class Huber(WeightedSum):
    """The ℓ1 distance with its corner rounded off, Σ weight·H(|x − offset|).

    H(t) is t²/(2·delta) up to t = delta, and t − delta/2 beyond.

    Args:
        weight: The weight of each term, zero or more.
        offset: The point from which the distance is taken.
        delta: One positive number, at which the square gives way to the line.
        dim: Axes along which |·| is the Euclidean norm, as in `L21`. By default none.

    Example:
        >>> import torch
        >>> Huber(delta=1.0).value(torch.tensor([0.5, -3.0]))
        tensor(2.6250, dtype=torch.float64)
    """

    def __init__(
        self,
        weight: Any = 1.0,
        offset: Any = 0.0,
        *,
        delta: float = 1.0,
        dim: int | Sequence[int] = (),
    ) -> None:
        self.weight = as_parameter(weight, "weight", nonnegative=True)
        self.offset = as_parameter(offset, "offset")
        if not 0 < delta < math.inf:
            raise ValueError(f"Huber's delta must be positive and finite, but is {delta}")
        self.delta = float(delta)
        self.dim = as_axes(dim)
        self.elementwise = not self.dim

    @cached_property
    def lipschitz(self) -> float:  # type: ignore[override]
        return value_range(self.weight)[1] / self.delta

    def terms(self, x: Tensor) -> Tensor:
        size = group_norms(x - like(self.offset, x), self.dim)
        inner = size.clamp(max=self.delta)
        return like(self.weight, x) * (inner.square() / (2 * self.delta) + (size - inner))

    def prox(self, x: Tensor, step: Parameter) -> Tensor:
        scaled_step = step * tensor_like(self.weight, x)
        move = (x - like(self.offset, x)) * (scaled_step / (scaled_step + self.delta))
        return x - project_groups(move, scaled_step, self.dim)

    def gradient(self, x: Tensor) -> Tensor:
        slope = (x - like(self.offset, x)) / self.delta
        return like(self.weight, x) * project_groups(slope, x.new_ones(()), self.dim)

    def conjugate_terms(self, y: Tensor) -> Tensor:
        size = group_norms(y, self.dim)
        excess = ratio(size, like(self.weight, y))
        linear = group_sums(y * like(self.offset, y), self.dim)
        return linear + self.delta / 2 * size * excess + indicator(excess <= 1 + rounding(y), y)

    def conjugate_prox(self, y: Tensor, step: Parameter) -> Tensor:
        weight = tensor_like(self.weight, y)
        moved = y - step * like(self.offset, y)
        return project_groups(moved * (weight / (weight + step * self.delta)), weight, self.dim)

    def dual_excess(self, y: Tensor) -> Tensor:
        return ratio(group_norms(y, self.dim), like(self.weight, y))

    def check_shape(self, shape: Shape) -> None:
        super().check_shape(shape)
        check_groups("Huber", self.weight, self.dim, shape)
