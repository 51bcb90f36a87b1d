"""The problem that the builders of linear models return."""

from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from torchpdhg._core.problem import Problem, as_variable
from torchpdhg._regression.arrays import host_vector, on_device
from torchpdhg._regression.certificate import Certificate
from torchpdhg._regression.design import Design
from torchpdhg._regression.inputs import as_vector
from torchpdhg._regression.losses import Loss
from torchpdhg._regression.penalties import Penalty
from torchpdhg._regression.steps import RegressionStructure
from torchpdhg._regression.task import RegressionTask


class Regression(Problem):
    """min Σ loss(Xw + b) + penalty(w).

    Without an intercept x is w. With one, x has a last entry from which `split` works out b.

    Attributes:
        task: Its design, loss and penalty, for other modules of the package.
    """

    def __init__(self, design: Design, loss: Loss, penalty: Penalty, offset: float = 0.0) -> None:
        f, g = (on_device(part.function(), design.device) for part in (penalty, loss))
        super().__init__(f, g, design.operator, dtype=design.dtype, device=design.device)
        self.task = RegressionTask(design, loss, penalty)
        self._offset = offset  # It has been taken from the targets, and belongs to the intercept.
        self._batch = design.batch
        self._structure = partial(RegressionStructure, task=self.task)

    def zeroing_factor(self) -> float:
        """Internal: a factor of the penalty from which on w = 0 is optimal."""
        return Certificate(self.task).zeroing_factor()

    def split(self, x: Any) -> tuple[Tensor, float]:
        """Return the coefficients w and the intercept b that a solution stands for."""
        design = self.task.design
        x = as_variable(self, x, "x", self.primal_shape)
        if not design.intercept:
            return x, 0.0
        values = host_vector(x)
        return x[:-1], self._offset + float(values[-1]) - float((design.means * values[:-1]).sum())

    def join(self, coefficients: Any, intercept: float = 0.0) -> Tensor:
        """Undo `split`, to give `solve` its `x0`."""
        design, features = self.task.design, len(self.task.design.means)
        if intercept and not design.intercept:
            raise ValueError("the problem has no intercept; build it with fit_intercept=True")
        w = as_vector(coefficients, "coefficients", features, "columns", design.feature_shape)
        last = intercept - self._offset + (design.means * w).sum()
        return design.tensor(np.append(w, last) if design.intercept else w)
