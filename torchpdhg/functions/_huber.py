"""The Huber function: ℓ1 with its corner rounded off."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchpdhg._tensors import Parameter, Shape, as_parameter, like, tensor_like, value_range
from torchpdhg.functions._base import Termwise, clamp, indicator, ratio, rounding
from torchpdhg.functions._l21 import L21


class Huber(Termwise):
    """Σ weight·h(|x − offset|), with h(t) = t²/(2·delta) up to `delta`, and t − delta/2 beyond.

    With `dim`, |·| is the Euclidean norm along those axes, as in `L21`.

    Example:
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
        self.dim = (dim,) if isinstance(dim, int) else tuple(dim)
        self.elementwise = not self.dim
        self.lipschitz = value_range(self.weight)[1] / self.delta

    def terms(self, x: Tensor) -> Tensor:
        size = self._sizes(x - like(self.offset, x))
        inner = size.clamp(max=self.delta)
        return like(self.weight, x) * (inner.square() / (2 * self.delta) + (size - inner))

    def prox(self, x: Tensor, step: Parameter) -> Tensor:
        pull = step * tensor_like(self.weight, x)
        return x - self._project((x - like(self.offset, x)) * (pull / (pull + self.delta)), pull)

    def gradient(self, x: Tensor) -> Tensor:
        slope = (x - like(self.offset, x)) / self.delta
        return like(self.weight, x) * self._project(slope, x.new_ones(()))

    def conjugate_terms(self, y: Tensor) -> Tensor:
        size = self._sizes(y)
        excess = ratio(size, like(self.weight, y))
        linear = self._total(y * like(self.offset, y))
        return linear + self.delta / 2 * size * excess + indicator(excess <= 1 + rounding(y), y)

    def conjugate_prox(self, y: Tensor, step: Parameter) -> Tensor:
        weight = tensor_like(self.weight, y)
        moved = y - step * like(self.offset, y)
        return self._project(moved * (weight / (weight + step * self.delta)), weight)

    def dual_excess(self, y: Tensor) -> Tensor:
        return ratio(self._sizes(y), like(self.weight, y))

    def check_shape(self, shape: Shape) -> None:
        super().check_shape(shape)
        if self.dim:
            L21(self.weight, dim=self.dim).check_shape(shape)

    def _total(self, entries: Tensor) -> Tensor:
        return entries.sum(self.dim, keepdim=True) if self.dim else entries

    def _sizes(self, x: Tensor) -> Tensor:
        return self._total(x.square()).sqrt() if self.dim else x.abs()

    def _project(self, x: Tensor, radius: Tensor) -> Tensor:
        if not self.dim:
            return clamp(x, -radius, radius)
        # `tiny` keeps the root, and so its derivative, finite at zero.
        norms = (self._total(x.square()) + torch.finfo(x.dtype).tiny).sqrt()
        return x * (radius / torch.maximum(norms, radius))
