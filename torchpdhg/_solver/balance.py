"""Rules that adapt the primal weight ω = √(σ/τ) during a solve.

Each change is limited, and the limits have a finite sum, so ω settles and convergence is kept.
"""

import math
from typing import NamedTuple

import numpy as np
import torch

from torchpdhg._core.measures import Measures
from torchpdhg._core.state import Point, Steps
from torchpdhg._tensors import to_host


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


class GapBalance(Balance):
    """Keeps f's and g's shares of the duality gap in a given proportion.

    A primal step that is too short leaves the gap in f's share, and too long a one in g's. The
    proportion has no units, so this follows any scale and contrast of the data.
    """

    _GAIN, _LIMIT, _PATIENCE, _ROUNDINGS = 0.3, math.log(2), 30, 30
    # The iterations after which the target stays. If it went on falling, a gap that rounding holds
    # up would creep down with it, and never be seen to have stalled.
    _DECAY_ENDS = 1000

    def __init__(self, target: float | np.ndarray, decay: float) -> None:
        self._target, self._decay = target, decay

    def factor(self, check: Check) -> np.ndarray:
        objective, bound, _, g_gap = check.measures
        target = self._target * min(max(check.iterations, 1), self._DECAY_ENDS) ** -self._decay
        with np.errstate(all="ignore"):
            floor = 1e-6 * (objective - bound)
            f_gap = np.maximum(objective - bound - g_gap, floor)
            error = np.log(target * np.maximum(g_gap, floor) / f_gap)
        # Once the gap is rounding, its shares would drive τ up without end.
        rounding = self._ROUNDINGS * torch.finfo(check.point.x.dtype).eps * np.abs(objective)
        telling = np.isfinite(error) & (objective - bound > rounding)
        limit = self._LIMIT * _fading(self.updates, self._PATIENCE)
        self.updates = self.updates + 1
        return np.exp(np.where(telling, self._GAIN * error, 0.0).clip(-limit, limit))


class DistanceBalance(Balance):
    """At each restart, moves ω towards the distance that y travelled over that of x."""

    _GAIN, _LIMIT, _PATIENCE = 0.5, math.log(100), 30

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
        # A move no larger than rounding says nothing about the distance left.
        rounding = 10 * torch.finfo(point.x.dtype).eps
        x_moved, y_moved = x_move > rounding * x_size, y_move > rounding * y_size
        with np.errstate(all="ignore"):
            error = np.log(y_move / x_move / steps.primal_weight)
        # If only one variable moves, it is the one that needs longer steps.
        nudge = math.log(4) * (y_moved.astype(float) - x_moved)
        change = np.where(x_moved & y_moved, self._GAIN * error, nudge)
        limit = self._LIMIT * _fading(self.updates, self._PATIENCE)
        self.updates = self.updates + due
        return np.exp(np.where(due, change.clip(-limit, limit), 0.0))

    def _squares(self, point: Point, steps: Steps) -> torch.Tensor:
        move = point.minus(self._last)
        return torch.stack(steps.squared_lengths(move) + steps.squared_lengths(point))


def _fading(updates: np.ndarray, patience: int) -> np.ndarray:
    return 1 / (1 + (updates / patience) ** 2)
