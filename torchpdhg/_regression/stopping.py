"""What the solver is told about one round of a fit. The proof is left to the whole model."""

import numpy as np
import torch
from torch import Tensor

from torchpdhg._core.measures import Measures, relative_gap
from torchpdhg._core.state import Point, Steps
from torchpdhg._regression.certificate import Assessment
from torchpdhg._regression.model import Model
from torchpdhg._regression.problem import Regression
from torchpdhg._regression.steps import RegressionStructure
from torchpdhg._tensors import computable


class EstimatedGap(RegressionStructure):
    """Stops on the gap that the certificate expects to prove."""

    def __init__(self, model: Model, column_steps: np.ndarray | None = None) -> None:
        super().__init__(Regression(model), model)
        if column_steps is not None:
            self.column_steps = column_steps

    def lower_bound(self, point: Assessment) -> float:
        return point.estimate


class Mismatch(EstimatedGap):
    """Stops a model with a kinked loss on how far x and y are from complementary.

    The duality gap is ruled by the one column in which y is most infeasible. The mismatch adds up
    what each row and column is off by, which is about the gap once y has been made feasible.
    """

    def measure(self, x: np.ndarray, y: np.ndarray) -> tuple[float, float]:
        """Return the objective and the mismatch, which has the same unit."""
        design, loss, penalty = self.model
        prediction, pull = design.apply(x), design.adjoint(y)
        value, penalties = loss.terms(prediction).sum(), penalty.l1 * abs(x)
        of_rows = value - (y * (prediction - loss.target)).sum()
        of_columns = abs(penalties + pull * x).sum()
        # A column that is about to enter counts with what its first step would gain.
        entering = (penalty.beyond(pull) ** 2 * self.column_steps).sum() / self.usual_ratio
        return value + penalties.sum(), of_rows + of_columns + entering

    def sums(self, point: Point, steps: Steps) -> Tensor:
        return torch.from_numpy(np.array([self.measure(*map(computable, point))]))

    def conclude(self, table: np.ndarray, point: Point, steps: Steps) -> Measures:
        objective, mismatch = table.T
        bound = objective - mismatch
        return Measures(objective, bound, relative_gap(objective, bound), mismatch)
