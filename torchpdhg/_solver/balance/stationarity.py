"""The primal weight for a proof that needs Aᵀy to be nearly feasible."""

import numpy as np

from torchpdhg._core.state import Point, Steps
from torchpdhg._solver.balance.base import Balance, Check
from torchpdhg._solver.balance.distance import DistanceBalance


class StationarityBalance(Balance):
    """Follows the distances, but lowers ω while the primal residual lags behind g's gap.

    The proof waits for the larger of the two. The opposite is no reason to raise ω: with strong
    smoothing g's gap is always the larger, and τ would shrink without end.
    """

    _RATIO = 2.0  # g's relative gap over the relative residual, at the best steps
    # A check corrects this share of the error, and at most so much, since a gap that passes through
    # zero says little.
    _GAIN, _LIMIT = 0.12, 0.24
    # After so many iterations, the distances are taken whenever the solve has grown by this share.
    # A long solve ends on details far finer than the image, which want another ω.
    _LONG, _WINDOW = 1000, 0.2

    def __init__(self, distances: DistanceBalance) -> None:
        self._distances = distances

    def prefetch(self, point: Point, steps: Steps) -> None:
        self._distances.prefetch(point, steps)

    def factor(self, check: Check) -> np.ndarray:
        measures, k = check.measures, check.iterations
        with np.errstate(all="ignore"):
            ratio = np.abs(measures.g_gap / measures.objective) / measures.stationarity
            error = np.nan_to_num(np.log(ratio / self._RATIO)).clip(max=0)
        factor = self._limited(self._GAIN * error, self._LIMIT)
        self.updates = self.updates + 1
        if k > self._LONG:
            check = check._replace(restarting=k - self._distances.last_at >= self._WINDOW * k)
        by_distances = self._distances.factor(check)
        return factor if by_distances is None else factor * by_distances
