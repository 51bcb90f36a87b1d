"""Restarted Halpern PDHG with reflection, after Lu and Yang."""

import numpy as np
from torch import Tensor

from torchpdhg._core.backend import Backend, Block
from torchpdhg._core.state import Point, Steps
from torchpdhg._solver.methods.base import Method

_SUFFICIENT, _NECESSARY, _LONGEST_SHARE = 0.2, 0.5, 0.2


class Halpern(Method):
    """z ← (k+1)/(k+2)·(z + ρ(ẑ − z)) + anchor/(k+2), with ρ = 2 unless smooth terms forbid it.

    It reports ẑ, and restarts there when the length of ẑ − z in PDHG's metric has fallen enough.
    """

    def __init__(self, backend: Backend, start: Point, reflection: float) -> None:
        super().__init__(backend, start)
        self._reflection = reflection
        self._anchor, self._before = start.copy(), start.copy()
        self._first = np.full((3, self.batch.size), np.nan)  # the statistics at the last restart
        self._previous = np.full(self.batch.size, np.inf)
        self._statistics = self._first

    def begin(self, steps: Steps, active: np.ndarray) -> None:
        """Any point serves as the state."""

    def advance(self, count: int, steps: Steps, active: np.ndarray) -> Point:
        if count > 1:
            reflection = np.full(count - 1, self._reflection)
            self.backend.advance(self.z, Block(steps, active, reflection, self.age, self._anchor))
        # The last iteration stops at ẑ. Unless it restarts there, `resume` completes it.
        self._assign(self._before, self.z, active)
        self.backend.advance(self.z, Block(steps, active, np.ones(1), self.age))
        self.age += count * active
        return self.z

    def statistics(self, steps: Steps) -> list[Tensor]:
        move = self.z.minus(self._before)
        coupling = self.batch.dot(self.backend.problem.A.apply(move.x), move.y)
        return [*steps.squared_lengths(move), self.batch.over_all_rows(coupling)]

    def wants_restart(self, statistics: np.ndarray, steps: Steps, iterations: int) -> np.ndarray:
        self._statistics = statistics
        length, first = _length(statistics, steps), _length(self._first, steps)
        rose, self._previous = length > self._previous, length
        return (
            (length <= _SUFFICIENT * first)
            | ((length <= _NECESSARY * first) & rose)
            | (self.age >= _LONGEST_SHARE * iterations)
        )

    def resume(self, restarting: np.ndarray, steps: Steps, active: np.ndarray) -> None:
        going_on = active & ~restarting
        if going_on.any():
            for z, before, anchor in zip(self.z, self._before, self._anchor, strict=True):
                self.batch.lerp(z, before, (1 - self._reflection) * going_on)
                self.batch.lerp(z, anchor, going_on / (self.age + 1))
        self._assign(self._anchor, self.z, restarting)
        self._first = np.where(restarting, self._statistics, self._first)
        self._previous[restarting] = np.inf
        super().resume(restarting, steps, active)


def _length(statistics: np.ndarray, steps: Steps) -> np.ndarray:
    x_squared, y_squared, coupling = statistics
    return np.sqrt(np.maximum(x_squared / steps.tau + y_squared / steps.sigma + 2 * coupling, 0))
