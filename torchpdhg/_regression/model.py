"""A linear model and its terms, on NumPy arrays or on the tensors of another device alike."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch

from torchpdhg._regression.design import Design
from torchpdhg.functions import Function, SquaredL2
from torchpdhg.functions._elastic_net import ElasticNet
from torchpdhg.functions._pinball import Pinball

_NEAR = 1e-6  # of the distance between a loss's slopes


def where(condition: Any, first: Any, second: Any) -> Any:
    return (torch if isinstance(condition, torch.Tensor) else np).where(condition, first, second)


def quotient(size: Any, limit: Any) -> Any:
    """Return size/limit where the size is positive, and zero elsewhere."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return where(size > 0, size / limit, 0.0)


@dataclass(frozen=True)
class SquaredLoss:
    """½·weight·(prediction − target)², where `weight` is a multiple of the sample weights."""

    target: Any
    weight: Any

    def function(self) -> Function:
        return SquaredL2(self.weight, self.target)

    def terms(self, prediction: Any) -> Any:
        return self.weight / 2 * (prediction - self.target) ** 2

    def slope(self, prediction: Any) -> Any:
        return self.weight * (prediction - self.target)

    def conjugate_prox(self, y: Any, step: Any) -> Any:
        return (y - step * self.target) * (self.weight / (self.weight + step))

    def leeway(self, y: Any) -> Any:
        """Say how a correction of y is best shared out among the rows."""
        return self.weight


@dataclass(frozen=True)
class KinkedLoss:
    """max(left·e, right·e) for e = prediction − target, with left ≤ 0 ≤ right.

    This is the hinge loss if one of the slopes is zero, and else the pinball loss.
    """

    target: Any
    left: Any
    right: Any

    def function(self) -> Function:
        return Pinball.from_slopes(self.left, self.right, self.target)

    def terms(self, prediction: Any) -> Any:
        error = prediction - self.target
        return (error * self.right).clip(error * self.left, None)

    def slope(self, prediction: Any) -> Any:
        above = prediction > self.target
        return self.right * above + self.left * ~above  # `where` would mispredict every other row.

    def conjugate_prox(self, y: Any, step: Any) -> Any:
        return (y - step * self.target).clip(self.left, self.right)

    def leeway(self, y: Any) -> Any:
        return abs(y)  # A small relative change keeps each sign, which the hinge loss demands.

    def is_near(self, y: Any, slope: Any) -> Any:
        return abs(y - slope) <= _NEAR * (self.right - self.left)

    def excess(self, y: Any) -> Any:
        """Return by what factor each y lies beyond its slope; one where it does not."""
        size, allowed = abs(y), abs(y.clip(self.left, self.right))
        return 1 + quotient(size - allowed, allowed)


Loss = SquaredLoss | KinkedLoss


@dataclass(frozen=True)
class Penalty:
    """l1·|x| + ½·l2·x²."""

    l1: Any
    l2: Any

    def function(self) -> Function:
        return ElasticNet(self.l1, self.l2)

    def terms(self, x: Any) -> Any:
        return self.l1 * abs(x) + self.l2 / 2 * x * x

    def beyond(self, pull: Any) -> Any:
        """Return the part of Aᵀy that the ℓ1 term cannot balance."""
        return pull - pull.clip(-self.l1, self.l1)

    def prox(self, x: Any, step: Any) -> Any:
        return (x - x.clip(-step * self.l1, step * self.l1)) / (1 + step * self.l2)


class Model(NamedTuple):
    """min Σ loss(Ax) + Σ penalty(x), where A is the design's operator."""

    design: Design
    loss: Loss
    penalty: Penalty
