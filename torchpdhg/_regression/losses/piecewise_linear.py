"""The hinge loss and the pinball loss."""

from typing import Any

from torchpdhg._regression.losses import Loss
from torchpdhg.functions import Function
from torchpdhg.functions._pinball import Pinball


class PiecewiseLinear(Loss):
    """max(left·e, right·e) for e = prediction + offset − kink, with left ≤ 0 ≤ right.

    This is the hinge loss if one of the slopes is zero, and else the pinball loss.
    """

    def __init__(self, kink: Any, left: Any, right: Any, offset: float = 0.0) -> None:
        self.kink, self.slopes, self.offset = kink - offset, (left, right), offset

    def function(self) -> Function:
        left, right = self.slopes
        return Pinball.from_slopes(left, right, self.kink)

    def terms(self, prediction: Any) -> Any:
        (left, right), error = self.slopes, prediction - self.kink
        return (error * right).clip(error * left, None)

    def derivative(self, prediction: Any) -> Any:
        (left, right), above = self.slopes, prediction > self.kink
        return right * above + left * ~above  # `where` would mispredict every other branch.

    def conjugate_terms(self, y: Any) -> Any:
        return y * self.kink

    def conjugate_prox(self, y: Any, step: Any) -> Any:
        return (y - step * self.kink).clip(*self.slopes)
