"""Rules that adapt the primal weight ω = √(σ/τ) during a solve.

Each change of log ω is limited, and the limits have a finite sum, so ω settles and convergence is
kept.
"""

import math
from typing import NamedTuple

import numpy as np
import torch

from torchpdhg._core.measures import Measures
from torchpdhg._core.state import Point, Steps
from torchpdhg._tensors import to_host

# The updates after which the limit has halved. A limit that never falls lets ω oscillate or run
# away on images, and one that falls sooner leaves a poor first ω uncorrected.
_PATIENCE = 30


class Check(NamedTuple):
    """What is known after a block of iterations."""

    point: Point
    steps: Steps
    measures: Measures
    restarting: np.ndarray
    iterations: int


class Balance:
    """Leaves the steps as they are."""

    updates = np.zeros(())  # so far, for all samples or for each

    def prefetch(self, point: Point, steps: Steps) -> None:
        """Queue what `factor` may need from a GPU, so that it arrives with the measures."""

    def factor(self, check: Check) -> np.ndarray | None:
        """Return what to multiply each ω by, or None to keep the steps."""
        return None

    def _limited(self, log_factor: np.ndarray, first_limit: float) -> np.ndarray:
        limit = first_limit / (1 + (self.updates / _PATIENCE) ** 2)
        return np.exp(log_factor.clip(-limit, limit))


class GapBalance(Balance):
    """Keeps f's and g's shares of the duality gap in a given proportion.

    A primal step that is too short leaves the gap in f's share, and too long a one in g's. The
    proportion has no units, so this follows any scale and contrast of the data.
    """

    # The shares follow a change of ω with a delay, so a check corrects only part of the error.
    _GAIN, _LIMIT = 0.3, math.log(2)
    # Below this many rounding errors the shares are noise, and would raise τ without end.
    _ROUNDINGS = 30
    # The iterations after which the target stays. If it went on falling, a gap that rounding holds
    # up would creep down with it, and never be seen to have stalled.
    _DECAY_ENDS = 1000

    def __init__(self, target: float | np.ndarray, decay: float) -> None:
        self._target, self._decay = target, decay

    def factor(self, check: Check) -> np.ndarray:
        objective, bound, _, g_gap = check.measures
        target = self._target * min(max(check.iterations, 1), self._DECAY_ENDS) ** -self._decay
        with np.errstate(all="ignore"):
            gap = objective - bound
            floor = 1e-6 * gap  # keeps the logarithm finite where a share is zero
            error = np.log(target * np.maximum(g_gap, floor) / np.maximum(gap - g_gap, floor))
        rounding = self._ROUNDINGS * torch.finfo(check.point.x.dtype).eps * np.abs(objective)
        reliable = np.isfinite(error) & (gap > rounding)
        factor = self._limited(np.where(reliable, self._GAIN * error, 0.0), self._LIMIT)
        self.updates = self.updates + 1
        return factor


class DistanceBalance(Balance):
    """At each restart, moves ω towards the distance that y travelled over that of x."""

    _GAIN, _LIMIT = 0.5, math.log(100)  # Half of the way in log ω, as in PDLP, smooths out noise.
    # If only one variable moves, its step grows by this factor. Otherwise a first ω that is so far
    # off that the other stays at its bounds would never be corrected.
    _ONE_SIDED = 4.0

    def __init__(self, start: Point) -> None:
        self._last = start.copy()
        self._prefetched: torch.Tensor | None = None

    def prefetch(self, point: Point, steps: Steps) -> None:
        if point.x.is_cuda:  # Elsewhere it is cheaper to take these sums only at a restart.
            self._prefetched = self._squares(point, steps).to("cpu", non_blocking=True)

    def factor(self, check: Check) -> np.ndarray | None:
        point, due, steps = check.point, check.restarting, check.steps
        if not due.any():
            return None
        squares = self._squares(point, steps) if self._prefetched is None else self._prefetched
        x_move, y_move, x_size, y_size = np.sqrt(to_host(squares).astype(float))
        for last, now in zip(self._last, point, strict=True):
            steps.batch.assign(last, now, due)
        # A move no larger than rounding says nothing. Following it, two back ends would part ways.
        rounding = 10 * torch.finfo(point.x.dtype).eps
        x_moved, y_moved = x_move > rounding * x_size, y_move > rounding * y_size
        with np.errstate(all="ignore"):
            error = np.log(y_move / x_move / steps.primal_weight)
        one_sided = math.log(self._ONE_SIDED) * (y_moved.astype(float) - x_moved)
        change = np.where(x_moved & y_moved, self._GAIN * error, one_sided)
        factor = self._limited(np.where(due, change, 0.0), self._LIMIT)
        self.updates = self.updates + due
        return factor

    def _squares(self, point: Point, steps: Steps) -> torch.Tensor:
        move = point.minus(self._last)
        return torch.stack(steps.squared_lengths(move) + steps.squared_lengths(point))
