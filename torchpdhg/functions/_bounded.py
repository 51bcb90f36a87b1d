"""A distance to data, restricted to a box."""

import math

import torch
from torch import Tensor

from torchpdhg._tensors import Parameter, like, tensor_like
from torchpdhg.functions._base import Termwise
from torchpdhg.functions._box import Box
from torchpdhg.functions._huber import Huber
from torchpdhg.functions._l1 import L1
from torchpdhg.functions._numerics import ratio
from torchpdhg.functions._poisson import Poisson
from torchpdhg.functions._squared_l2 import SquaredL2

Fidelity = L1 | SquaredL2 | Huber | Poisson


class Bounded(Termwise):
    """inner(x) + box(x). In one dimension, a minimiser over an interval is the free one clipped."""

    elementwise = True

    def __init__(self, inner: Fidelity, box: Box) -> None:
        self.inner, self.box = inner, box
        self.strong_convexity = inner.strong_convexity

    def terms(self, x: Tensor) -> Tensor:
        return self.inner.terms(x) + self.box.terms(x)

    def prox(self, x: Tensor, step: Parameter) -> Tensor:
        return self.box.prox(self.inner.prox(x, step), step)

    def conjugate_terms(self, y: Tensor) -> Tensor:
        best = self.box.prox(self._maximiser(y), 1.0)
        return (y * best - self.inner.terms(best)).masked_fill(best.isinf(), math.inf)

    def _maximiser(self, y: Tensor) -> Tensor:
        """Return argmax_x x·y − inner(x), which may be infinite."""
        h = self.inner
        offset, slope = tensor_like(h.offset, y), y.sign() * ratio(y.abs(), like(h.weight, y))
        if isinstance(h, SquaredL2):
            return offset + slope
        if isinstance(h, Poisson):
            free = torch.where(slope.isinf(), slope, math.inf)
            return torch.where((slope < 1) & slope.isfinite(), offset / (1 - slope), free)
        inside = offset + h.delta * slope if isinstance(h, Huber) else offset
        return torch.where(slope.abs() <= 1, inside, slope * math.inf)
