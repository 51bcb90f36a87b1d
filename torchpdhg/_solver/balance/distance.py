"""The primal weight from the distances that x and y travel."""

import math

import numpy as np
import torch

from torchpdhg._core.state import Point, Steps
from torchpdhg._solver.balance.base import Balance, Check
from torchpdhg._tensors import to_host


class DistanceBalance(Balance):
    """At each restart, moves ω towards the distance that y travelled over that of x."""

    _GAIN, _LIMIT = 0.5, math.log(100)  # Half of the way in log ω, as in PDLP, smooths out noise.
    # If only one variable moves, its step grows by this factor. Otherwise a first ω that is so far
    # off that the other stays at its bounds would never be corrected.
    _ONE_SIDED = 4.0
    # Rounding adds up between restarts, to about the machine epsilon to this power. A lower power
    # would disregard moves that are real.
    _NOISE_POWER = 0.75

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
        eps = torch.finfo(point.x.dtype).eps
        x_moved, y_moved = x_move > 10 * eps * x_size, y_move > 10 * eps * y_size
        # Near that level the rounding of one variable moves the other, in proportion to its step.
        # The moves would then lengthen that step without end, so the sizes take over from them.
        noise = eps**self._NOISE_POWER
        with np.errstate(all="ignore"):
            ratio = (y_move + noise * y_size) / (x_move + noise * x_size)
            error = np.log(ratio / steps.primal_weight)
        one_sided = math.log(self._ONE_SIDED) * (y_moved.astype(float) - x_moved)
        change = np.where(x_moved & y_moved, self._GAIN * error, one_sided)
        factor = self._limited(np.where(due, change, 0.0), self._LIMIT)
        self.updates = self.updates + due
        return factor

    def _squares(self, point: Point, steps: Steps) -> torch.Tensor:
        move = point.minus(self._last)
        return torch.stack(steps.squared_lengths(move) + steps.squared_lengths(point))
