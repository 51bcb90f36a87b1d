"""The loss of logistic regression with more than two classes.

Predictions and y are flat, and hold all samples of one class after another.
"""

import math
from typing import Any

import numpy as np
from torch import Tensor

from torchpdhg._regression.arrays import where
from torchpdhg._regression.losses import LEAST_CURVATURE, TINY, Loss
from torchpdhg._tensors import Parameter, as_tensor, computable
from torchpdhg.functions import Function

_ROUNDING = 1e-13  # of the sum of a sample's probabilities


class _Coupled(Loss):
    """A loss that stays the same when a number is added to all predictions of a sample."""

    classes: int

    def weighted(self, weights: Any, change: Any) -> Any:
        weights, change = (part.reshape(self.classes, -1) for part in (weights, change))
        return (weights * _centred(weights, change)).reshape(-1)


class Multinomial(_Coupled):
    """−weight·log softmax(prediction + offset)[label]. `labels` is one-hot: (classes, samples)."""

    def __init__(self, labels: np.ndarray, weight: np.ndarray, offset: np.ndarray) -> None:
        self.classes, self._labels, self._weight, self.offset = len(labels), labels, weight, offset
        self.slopes = (-weight * labels).ravel(), (weight * ~labels).ravel()
        self.curvature = np.tile(weight / 2, self.classes)
        self._inverse = 1 / np.where(weight > 0, weight, 1.0)

    def terms(self, prediction: Any) -> Any:
        scores = self._scores(prediction)
        top = (scores == 0) & self._labels  # Without its own 1, a tiny loss keeps its digits.
        rest = (np.exp(scores) * ~top).sum(0) - ~top.any(0)
        return self._weight * (np.log1p(rest) - (scores * self._labels).sum(0))

    def derivative(self, prediction: Any) -> Any:
        wrong = self._weight * self._probabilities(prediction) * ~self._labels
        return (wrong - self._labels * wrong.sum(0)).reshape(-1)

    def conjugate_terms(self, y: Any) -> Any:
        y = y.reshape(self.classes, -1)
        moved = (y * self._inverse).clip(-1 + 2**-53, None)
        p = (self._labels + moved).clip(0, None)
        entropy = (p * np.where(self._labels, np.log1p(moved), np.log(p + TINY))).sum(0)
        entropy[abs(moved.sum(0)) > _ROUNDING] = math.inf
        return self._weight * entropy - (self.offset[:, None] * y).sum(0)

    def correction_weights(self, y: Any) -> Any:
        return (y - self.slopes[0]).clip(0, None)

    def quadratic_model(self, prediction: Any, damping: float = 0.0) -> Loss:
        y = self.derivative(prediction)
        weights = np.maximum(self.correction_weights(y), LEAST_CURVATURE * abs(y))
        weights = np.maximum(weights, damping / self.classes * self.curvature)
        return _Quadratic(self.classes, prediction - y / (weights + TINY), weights)

    def _scores(self, prediction: Any) -> Any:
        scores = prediction.reshape(self.classes, -1) + self.offset[:, None]
        return scores - scores.max(0)

    def _probabilities(self, prediction: Any) -> Any:
        odds = np.exp(self._scores(prediction))
        return odds / odds.sum(0)


class _Quadratic(_Coupled):
    """½·Σ weights·(e − mean e)² for e = prediction − target, the mean being over the classes."""

    quadratic = True

    def __init__(self, classes: int, target: Any, weights: Any) -> None:
        self.classes, self.target, self.curvature = classes, target, weights

    def function(self) -> Function:
        return _QuadraticFunction(self)

    def terms(self, prediction: Any) -> Any:
        return self._square(self.derivative(prediction))

    def derivative(self, prediction: Any) -> Any:
        return self.weighted(self.curvature, prediction - self.target)

    def conjugate_terms(self, y: Any) -> Any:
        """It holds for a y whose classes add up to zero, as those of `conjugate_prox` do."""
        return y * self.target + self._square(y)

    def conjugate_prox(self, y: Any, step: Any) -> Any:
        return self.weighted(
            self.curvature * step / (self.curvature + step), y / step - self.target
        )

    def _square(self, y: Any) -> Any:
        return y * y / where(self.curvature > TINY, 2 * self.curvature, 1.0)


class _QuadraticFunction(Function):
    def __init__(self, loss: _Quadratic) -> None:
        self.classes = loss.classes
        self.target, self.weights = as_tensor(loss.target), as_tensor(loss.curvature)

    def value(self, x: Tensor) -> Tensor:
        return as_tensor(self._loss().terms(computable(x))).sum()

    def conjugate_prox(self, y: Tensor, step: Parameter) -> Tensor:
        step = computable(step) if isinstance(step, Tensor) else step
        return as_tensor(self._loss().conjugate_prox(computable(y), step))

    def _loss(self) -> _Quadratic:
        return _Quadratic(self.classes, computable(self.target), computable(self.weights))


def _centred(weights: Any, values: Any) -> Any:
    total = weights.sum(0)
    return values - (weights * values).sum(0) / where(total > 0, total, 1.0)
