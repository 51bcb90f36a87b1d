"""Averaged PDHG and its restarts: the paper's Algorithms 2, 3 and 4."""

import numpy as np
from torch import Tensor

from torchpdhg._core.backend import Backend, Block
from torchpdhg._core.smoothed_gap import self_centred_gap
from torchpdhg._core.state import Point, Steps
from torchpdhg._solver.methods.base import Method
from torchpdhg._solver.methods.pdhg import PDHG

_FIRST_BETA, _DECREASE, _SAFEGUARD = 1.0, 0.5, 0.01  # the paper's values


class AveragedPDHG(Method):
    """Reports the mean of the (x̄, ȳ), and starts again from it every `period` iterations."""

    def __init__(self, backend: Backend, start: Point, period: int | None) -> None:
        super().__init__(backend, start)
        self._mean, self._period = start.copy(), period
        self._averaged = 0  # The same for all active samples.

    def advance(self, count: int, steps: Steps, active: np.ndarray) -> Point:
        self.age += count * active
        while count:
            if self._averaged == self._period:
                self._assign(self.z, self._mean, active)
                self.backend.enter(self.z, steps, active)
                self._averaged = 0
            length = count if self._period is None else min(count, self._period - self._averaged)
            age = np.full(self.batch.size, self._averaged)
            self.backend.advance(
                self.z, Block(steps, active, np.ones(length), age, mean=self._mean)
            )
            self._averaged += length
            count -= length
        return self._mean


class AdaptiveRAPDHG(PDHG):
    """Restarts at the better of the mean and the last iterate when its smoothed gap has halved."""

    def __init__(self, backend: Backend, start: Point) -> None:
        super().__init__(backend, start)
        self._mean, self._anchor = start.copy(), start.copy()
        self._beta = np.full(self.batch.size, _FIRST_BETA)
        self._gaps: list[Tensor] = []
        self._best, self._mean_is_best = start.copy(), np.zeros(self.batch.size, bool)

    def advance(self, count: int, steps: Steps, active: np.ndarray) -> Point:
        self._iterate(count, steps, active, self._mean)
        beta = self._next_beta()
        self._gaps = [self._gap(self._mean, steps, beta), self._gap(self.last, steps, beta)]
        choice = self._gaps[0] <= self._gaps[1]
        best = Point(
            *(
                self.batch.select(choice, *parts)
                for parts in zip(self._mean, self.last, strict=True)
            )
        )
        self._assign(self._best, best, active)
        return self._best

    def statistics(self, steps: Steps) -> list[Tensor]:
        # The anchor is measured afresh, because its norm follows the steps.
        return [self._gap(self._anchor, steps, self._beta), *self._gaps]

    def wants_restart(self, statistics: np.ndarray, steps: Steps, iterations: int) -> np.ndarray:
        anchor, mean, last = statistics
        # After one iteration they are the same point, and rounding must not break the tie.
        self._mean_is_best = (mean <= last) | (self.age == 1)
        current = np.minimum(mean, last)
        return (current <= _DECREASE * anchor) | (anchor <= _SAFEGUARD * current)

    def resume(self, restarting: np.ndarray, steps: Steps, active: np.ndarray) -> None:
        if not restarting.any():
            return
        moving = restarting & self._mean_is_best
        if moving.any():
            self._assign(self.z, self._mean, moving)
            self.backend.enter(self.z, steps, moving)
        self._assign(self._anchor, self._best, restarting)
        self._beta = np.where(restarting, self._next_beta(), self._beta)
        super().resume(restarting, steps, active)

    def _next_beta(self) -> np.ndarray:
        return np.minimum(1 / np.maximum(self.age, 1), 2 * self._beta)

    def _gap(self, point: Point, steps: Steps, beta: np.ndarray) -> Tensor:
        return self_centred_gap(self.backend.problem, point, steps, beta)
