"""The problem that the builders of linear models return."""

from functools import partial
from typing import Any

from torch import Tensor

from torchpdhg._core.problem import Problem, as_variable
from torchpdhg._regression.arrays import host_vector, on_device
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

    def __init__(self, design: Design, loss: Loss, penalty: Penalty) -> None:
        f, g = (on_device(part.function(), design.device) for part in (penalty, loss))
        super().__init__(f, g, design.operator, dtype=design.dtype, device=design.device)
        self.task = RegressionTask(design, loss, penalty)
        self._batch = design.batch
        self._structure = partial(RegressionStructure, task=self.task)

    def split(self, x: Any) -> tuple[Tensor, float]:
        """Return the coefficients w and the intercept b that a solution stands for."""
        x = as_variable(self, x, "x", self.primal_shape)
        if not self.task.design.intercept:
            return x, 0.0
        return x[:-1], float(self.task.split(host_vector(x))[1])

    def join(self, coefficients: Any, intercept: float = 0.0) -> Tensor:
        """Undo `split`, to give `solve` its `x0`."""
        design = self.task.design
        if intercept and not design.intercept:
            raise ValueError("the problem has no intercept; build it with fit_intercept=True")
        w = as_vector(coefficients, "coefficients", design.width, "columns", design.feature_shape)
        return design.tensor(self.task.join(w, intercept))
