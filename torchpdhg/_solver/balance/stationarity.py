"""The primal weight for a proof that needs Aᵀy to be nearly feasible."""

import numpy as np

from torchpdhg._core.state import Point
from torchpdhg._solver.balance.base import Balance, Check
from torchpdhg._solver.balance.distance import DistanceBalance


class StationarityBalance(DistanceBalance):
    """Follows the distances, but lowers ω while the primal residual lags behind g's gap.

    The proof waits for the larger of the two. It never raises ω for the opposite reason: with
    strong smoothing g's gap always leads, and τ would shrink without end.
    """

    # g's gap over the residual at the best steps; the share of the error that one check corrects;
    # and the largest error that it believes, since a gap that is nearly zero says little.
    _RATIO, _SHARE, _LARGEST = 2.0, 0.12, 2.0

    def __init__(self, start: Point) -> None:
        super().__init__(start)
        self._checks = Balance()

    def factor(self, check: Check) -> np.ndarray:
        measures, by_distance = check.measures, super().factor(check)
        with np.errstate(all="ignore"):
            error = np.log(
                np.abs(measures.g_gap / measures.objective / measures.stationarity) / self._RATIO
            )
        change = self._SHARE * np.nan_to_num(error).clip(-self._LARGEST, 0)
        factor = self._checks._limited(change, 1.0)
        self._checks.updates = self._checks.updates + 1
        return factor if by_distance is None else factor * by_distance
