"""The loss of logistic regression with two classes."""

from typing import Any

import numpy as np

from torchpdhg._regression.losses import LEAST_CURVATURE, TINY, Loss
from torchpdhg._regression.losses.squared import Squared


class Logistic(Loss):
    """weight·log(1 + exp(−label·(prediction + offset))), for labels of ±1."""

    def __init__(self, labels: np.ndarray, weight: np.ndarray, offset: float = 0.0) -> None:
        self._signs, self._weight, self.offset = -labels, weight, offset
        self.slopes = -weight * (labels > 0), weight * (labels < 0)
        self.curvature = weight / 4
        self._inverse = self._signs / np.where(weight > 0, weight, 1.0)

    def terms(self, prediction: Any) -> Any:
        errors = self._errors(prediction)
        return self._weight * (errors.clip(0, None) + np.log1p(np.exp(-abs(errors))))

    def derivative(self, prediction: Any) -> Any:
        with np.errstate(over="ignore"):
            return self._signs * self._weight / (1 + np.exp(-self._errors(prediction)))

    def conjugate_terms(self, y: Any) -> Any:
        p = (y * self._inverse).clip(0, 1)  # the probability of the other label
        entropy = p * np.log(p + TINY) + (1 - p) * np.log1p(-p.clip(None, 1 - 2**-53))
        return self._weight * entropy - self.offset * y

    def correction_weights(self, y: Any) -> Any:
        return abs(y) * (1 - y * self._inverse).clip(0, 1)

    def quadratic_model(self, prediction: Any, damping: float = 0.0) -> Loss:
        y = self.derivative(prediction)
        curvature = abs(y) * (1 - y * self._inverse).clip(LEAST_CURVATURE, None)
        curvature = np.maximum(curvature, damping * self.curvature)
        return Squared(prediction - y / (curvature + TINY), curvature)

    def _errors(self, prediction: Any) -> Any:
        return self._signs * (prediction + self.offset)
