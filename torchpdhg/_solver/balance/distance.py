"""The primal weight from the distances that x and y travel."""

import math

import numpy as np
import torch

from torchpdhg._core.state import Point, Steps
from torchpdhg._solver.balance.base import Balance, Check
from torchpdhg._tensors import computable, to_host


class DistanceBalance(Balance):
    """At each restart, moves ω towards the distance that y travelled over that of x.

    Where those distances are only rounding, it moves towards the size of y over that of x, at
    which the two lose equal shares to rounding.
    """

    _GAIN, _LIMIT = 0.5, math.log(100)  # Half of the way in log ω, as in PDLP, smooths out noise.
    # If only one variable moves, its step grows by this factor. Otherwise a first ω that is so far
    # off that the other stays at its bounds would never be corrected.
    _ONE_SIDED = 4.0

    def __init__(self, start: Point, largest: float | np.ndarray = math.inf) -> None:
        self._largest = largest
        self._last, self.last_at = start.copy(), np.zeros((), np.int64)
        self._prefetched: torch.Tensor | None = None

    def prefetch(self, point: Point, steps: Steps) -> None:
        if point.x.is_cuda:  # Elsewhere it is cheaper to take these sums only at a restart.
            self._prefetched = self._squares(point, steps).to("cpu", non_blocking=True)

    def factor(self, check: Check) -> np.ndarray | None:
        point, due, steps = check.point, check.restarting, check.steps
        if not due.any():
            return None
        squares = self._squares(point, steps) if self._prefetched is None else self._prefetched
        lengths = np.sqrt(to_host(squares).astype(float))
        lengths[::2] *= steps.primal_weight  # Now x and y are in the same units.
        moves, sizes, moving = np.split(lengths, 3)
        eps, age = torch.finfo(point.x.dtype).eps, check.iterations - self.last_at
        with np.errstate(all="ignore"):
            change = self._by_moves(moves, sizes, eps)
            change = self._against_rounding(change, moves, sizes, moving, age * eps)
        factor = self._limited(np.where(due, change, 0.0), self._LIMIT)
        factor = np.minimum(factor, np.maximum(self._largest / steps.primal_weight, 1))

        for last, now in zip(self._last, point, strict=True):
            steps.batch.assign(last, now, due)
        self.last_at = np.where(due, check.iterations, self.last_at)
        self.updates = self.updates + due
        return factor

    def _by_moves(self, moves: np.ndarray, sizes: np.ndarray, eps: float) -> np.ndarray:
        """Return the change of log ω that the distances ask for."""
        # A move no larger than rounding says nothing. Following it, two back ends would part ways.
        x_moved, y_moved = moves > 10 * eps * sizes
        one_sided = math.log(self._ONE_SIDED) * (y_moved.astype(float) - x_moved)
        return np.where(x_moved & y_moved, self._GAIN * np.log(moves[1] / moves[0]), one_sided)

    def _against_rounding(
        self,
        change: np.ndarray,
        moves: np.ndarray,
        sizes: np.ndarray,
        moving: np.ndarray,
        drift: np.ndarray,
    ) -> np.ndarray:
        """Refuse a longer step to a variable that was moved only by the rounding of the other.

        Such a move grows with the step, so the step and the error would grow without end.
        """
        x_drifted, y_drifted = moves <= drift * sizes[::-1]
        drifted = np.where(change > 0, y_drifted, x_drifted)
        # An entry that rests at a huge bound says nothing about the size of the others.
        x_size, y_size = np.where(moving > 0, moving, sizes)
        by_sizes = np.nan_to_num(self._GAIN * np.log(y_size / x_size))
        return np.where(drifted, np.where(by_sizes * change <= 0, by_sizes, 0.0), change)

    def _squares(self, point: Point, steps: Steps) -> torch.Tensor:
        """Return the squared lengths of the move, of the point, and of its entries that moved."""
        move = point.minus(self._last)
        squares = steps.squared_lengths(move) + steps.squared_lengths(point)
        for moved, now in zip(map(computable, move), map(computable, point), strict=True):
            moved[...] = now * (moved != 0)
        return torch.stack(squares + steps.squared_lengths(move))
