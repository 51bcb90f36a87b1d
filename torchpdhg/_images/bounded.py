"""A data term that is restricted to a box."""

import math

from torch import Tensor

from torchpdhg._images.fidelities.base import Fidelity
from torchpdhg._tensors import Parameter, like, tensor_like
from torchpdhg.functions import Box
from torchpdhg.functions._base import Termwise
from torchpdhg.functions._numerics import ratio, rounding


class Bounded(Termwise):
    """fidelity(x) + box(x). A scalar's minimiser over an interval is the free one, clipped."""

    elementwise = True

    def __init__(self, fidelity: Fidelity, weight: Parameter, data: Tensor, box: Box) -> None:
        self.fidelity, self.weight, self.data = fidelity, weight, data
        self.inner, self.box = fidelity.function(weight, data), box

    def terms(self, x: Tensor) -> Tensor:
        return self.inner.terms(x) + self.box.terms(x)

    def prox(self, x: Tensor, step: Parameter) -> Tensor:
        return self.box.prox(self.inner.prox(x, step), step)

    def conjugate_terms(self, y: Tensor) -> Tensor:
        slope = y.sign() * ratio(y.abs(), like(self.weight, y))
        best = self.box.prox(self.fidelity.inverse_derivative(slope, like(self.data, y)), 1.0)
        return (y * best - self.inner.terms(best)).masked_fill(best.isinf(), math.inf)

    def dual_excess(self, y: Tensor) -> Tensor:
        limit = tensor_like(self.box.upper, y).where(y > 0, tensor_like(self.box.lower, y))
        # `conjugate_terms` forgives no rounding, so shrink by a little more than is needed.
        return (self.inner.dual_excess(y) * (1 + rounding(y))).where(limit.isinf(), 0.0)
