"""The penalty of the lasso, of ridge regression, and of all between."""

from typing import Any

import numpy as np

from torchpdhg import functions
from torchpdhg._regression.arrays import quotient, where
from torchpdhg._regression.penalties import Penalty


class ElasticNet(Penalty):
    """l1·|x| + ½·l2·x², with both weights given for each column."""

    piecewise_quadratic = True

    def __init__(self, l1: Any, l2: Any) -> None:
        self.threshold, self.curvature = l1, l2

    def function(self) -> functions.Function:
        return functions.ElasticNet(self.threshold, self.curvature)

    def restricted(self, columns: np.ndarray) -> Penalty:
        return ElasticNet(self.threshold[columns], self.curvature[columns])

    def terms(self, x: Any) -> Any:
        return self.threshold * abs(x) + self.curvature / 2 * x * x

    def prox(self, x: Any, step: Any) -> Any:
        limit = step * self.threshold
        return (x - x.clip(-limit, limit)) / (1 + step * self.curvature)

    def conjugate_terms(self, v: Any) -> Any:
        violation = where(self.curvature > 0, self.violation(v), 0.0)
        return quotient(violation * violation, 2 * self.curvature)

    def dual_excess(self, v: Any) -> Any:
        return where(self.curvature > 0, 0.0, self.dual_norm(v))

    def dual_norm(self, v: Any) -> Any:
        return quotient(abs(v), self.threshold)

    def violation(self, v: Any) -> Any:
        return v - v.clip(-self.threshold, self.threshold)

    def margin(self, v: Any) -> Any:
        return self.threshold - abs(v)
