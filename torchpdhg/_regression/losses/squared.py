"""The loss of least squares."""

from typing import Any

from torchpdhg._regression.arrays import where
from torchpdhg._regression.losses import TINY, Loss
from torchpdhg.functions import Function, SquaredL2


class Squared(Loss):
    """½·weight·(prediction + offset − target)²."""

    quadratic = True

    def __init__(self, target: Any, weight: Any, offset: float = 0.0) -> None:
        self.target, self.curvature, self.offset = target - offset, weight, offset
        self._half_inverse = 0.5 / where(
            weight > TINY, weight, 1.0
        )  # A row of no weight has y = 0.

    def function(self) -> Function:
        return SquaredL2(self.curvature, self.target)

    def terms(self, prediction: Any) -> Any:
        return self.curvature / 2 * (prediction - self.target) ** 2

    def derivative(self, prediction: Any) -> Any:
        return self.curvature * (prediction - self.target)

    def conjugate_terms(self, y: Any) -> Any:
        return y * (self.target + self._half_inverse * y)

    def conjugate_prox(self, y: Any, step: Any) -> Any:
        return (y - step * self.target) * (self.curvature / (self.curvature + step))
