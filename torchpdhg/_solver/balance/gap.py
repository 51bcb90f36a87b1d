"""The primal weight from the two shares of the duality gap."""

import math

import numpy as np
import torch

from torchpdhg._core.structure import Tuning
from torchpdhg._solver.balance.base import Balance, Check


class GapBalance(Balance):
    """Keeps f's and g's shares of the duality gap in a given proportion.

    A primal step that is too short leaves the gap in f's share, and too long a one in g's. The
    proportion has no units, so this follows any scale and contrast of the data. Where a check
    has no bound, the relative primal residual stands in for f's share of the relative gap.
    """

    # The shares follow a change of ω with a delay, so a check corrects only part of the error.
    _GAIN, _LIMIT = 0.3, math.log(2)
    # Below this many rounding errors the shares are noise, and would raise τ without end.
    _ROUNDINGS = 30
    # The iterations after which the target stays. If it went on falling, a gap that rounding holds
    # up would creep down with it, and never be seen to have stalled.
    _DECAY_ENDS = 1000

    def __init__(self, tuning: Tuning) -> None:
        self._target, self._decay = tuning.gap_ratio, tuning.gap_decay
        self._ceiling = tuning.largest_primal_weight

    def factor(self, check: Check) -> np.ndarray:
        objective, bound, _, g_gap, stationarity = check.measures
        target = self._target * min(max(check.iterations, 1), self._DECAY_ENDS) ** -self._decay
        with np.errstate(all="ignore"):
            gap = np.where(
                np.isinf(bound), g_gap + stationarity * abs(objective), objective - bound
            )
            floor = 1e-6 * gap  # keeps the logarithm finite where a share is zero
            error = np.log(target * np.maximum(g_gap, floor) / np.maximum(gap - g_gap, floor))
        rounding = self._ROUNDINGS * torch.finfo(check.point.x.dtype).eps * np.abs(objective)
        reliable = np.isfinite(error) & (gap > rounding)
        factor = self._limited(np.where(reliable, self._GAIN * error, 0.0), self._LIMIT)
        self.updates = self.updates + 1
        return np.minimum(factor, np.maximum(self._ceiling / check.steps.primal_weight, 1.0))
