"""The one value that every part of a fit is given, and its restatement in other variables."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from torchpdhg._regression.design import Design
from torchpdhg._regression.losses import Loss
from torchpdhg._regression.penalties import Penalty


class RegressionTask(NamedTuple):
    """min loss(Ax) + penalty(x), where A is the design's operator."""

    design: Design
    loss: Loss
    penalty: Penalty

    def split(self, x: np.ndarray) -> tuple[np.ndarray, Any]:
        """Return the coefficients and the intercept of the model that x stands for."""
        w, intercept = self.design.split(x)
        return w, intercept + self.loss.offset

    def join(self, w: np.ndarray, intercept: Any) -> np.ndarray:
        """Undo `split`."""
        return self.design.join(w, intercept - self.loss.offset)


class Restatement(NamedTuple):
    """A smaller or better conditioned task that stands in for another, and the start in it."""

    task: RegressionTask
    x: np.ndarray
    y: np.ndarray
    extend: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]  # x and y, back again
    column_steps: np.ndarray | None = None  # if they differ from the usual ones
    primal_weight_factor: float = 1.0  # from the other task's ω to this one's
