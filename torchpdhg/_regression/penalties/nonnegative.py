"""The elastic net on coefficients that may not be negative."""

from typing import Any

import numpy as np

from torchpdhg import functions
from torchpdhg._regression.arrays import quotient, where
from torchpdhg._regression.penalties import Penalty
from torchpdhg._regression.penalties.elastic_net import ElasticNet
from torchpdhg.functions._nonnegative import Nonnegative


class NonnegativeElasticNet(ElasticNet):
    """l1·|x| + ½·l2·x², with x ≥ 0 in the columns that are `constrained`."""

    is_l1 = False  # A constraint cannot be restated as the loss of one more row.

    def __init__(self, l1: Any, l2: Any, constrained: Any) -> None:
        super().__init__(l1, l2)
        self.constrained = constrained

    def function(self) -> functions.Function:
        return Nonnegative(super().function(), self.constrained)

    def restricted(self, columns: np.ndarray) -> Penalty:
        parts = self.threshold, self.curvature, self.constrained
        return NonnegativeElasticNet(*(part[columns] for part in parts))

    def prox(self, x: Any, step: Any) -> Any:
        return super().prox(self._clipped(x), step)

    def dual_norm(self, v: Any) -> Any:
        return quotient(abs(self._clipped(v)), self.threshold)

    def violation(self, v: Any) -> Any:
        return super().violation(self._clipped(v))

    def margin(self, v: Any) -> Any:
        return self.threshold - where(self.constrained, v, abs(v))

    def _clipped(self, v: Any) -> Any:
        return where(self.constrained, v.clip(0, None), v)
