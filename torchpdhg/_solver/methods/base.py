"""What the loop asks of a method."""

from abc import ABC, abstractmethod

import numpy as np
from torch import Tensor

from torchpdhg._core.backend import Backend
from torchpdhg._core.state import Point, Steps


class Method(ABC):
    """Owns the state z. The points of samples that are no longer active must stay as they are."""

    def __init__(self, backend: Backend, start: Point) -> None:
        self.backend, self.batch, self.z = backend, backend.batch, start
        self.age = np.zeros(self.batch.size, np.int64)  # iterations since the last restart

    def begin(self, steps: Steps, active: np.ndarray) -> None:
        """Prepare the first iteration."""
        self.backend.enter(self.z, steps, active)

    @abstractmethod
    def advance(self, count: int, steps: Steps, active: np.ndarray) -> Point:
        """Run `count` iterations and return the point to measure, valid until `resume`."""

    def pauses(self, start: int, end: int) -> range:
        """Return the iteration counts within a block at which it can be cut with no effect."""
        return range(0)

    def statistics(self, steps: Steps) -> list[Tensor]:
        """Return the numbers per sample that `wants_restart` needs from the device."""
        return []

    def wants_restart(self, statistics: np.ndarray, steps: Steps, iterations: int) -> np.ndarray:
        """Say which samples restart here. A method without restarts only has ω updated then."""
        return self.age >= iterations / 2

    def resume(self, restarting: np.ndarray, steps: Steps, active: np.ndarray) -> None:
        """Restart the given samples, and let the other active ones go on."""
        self.age[restarting] = 0

    def _assign(self, target: Point, source: Point, chosen: np.ndarray) -> None:
        for into, values in zip(target, source, strict=True):
            self.batch.assign(into, values, chosen)
