"""PDHG, as in the paper or over-relaxed."""

import numpy as np

from torchpdhg._core.backend import Backend, Block
from torchpdhg._core.state import Point, Steps
from torchpdhg._solver.methods.base import Method
from torchpdhg._tensors import copy

# A plain step damps the oscillation that ρ near 2 leaves. In long float32 solves that oscillation
# can stall the gap; one step in twenty removes it and gives up little of the relaxation.
_PLAIN_EVERY = 20


class PDHG(Method):
    """The paper's Algorithm 1, which reports (x̄, ȳ)."""

    def __init__(self, backend: Backend, start: Point) -> None:
        super().__init__(backend, start)
        self.last = Point(copy(start.x), start.y)

    def advance(self, count: int, steps: Steps, active: np.ndarray) -> Point:
        self._iterate(count, steps, active, None)
        return self.last

    def _iterate(self, count: int, steps: Steps, active: np.ndarray, mean: Point | None) -> None:
        # The state's x̄ is half an iteration ahead, so keep it before the last step.
        if count > 1:
            self.backend.advance(
                self.z, Block(steps, active, np.ones(count - 1), self.age, mean=mean)
            )
        self.batch.assign(self.last.x, self.z.x, active)
        self.backend.advance(
            self.z, Block(steps, active, np.ones(1), self.age + count - 1, mean=mean)
        )
        self.age += count * active


class RelaxedPDHG(Method):
    """z ← z + ρ(ẑ − z), in place.

    The last iteration of a block is a plain one, which ends on a feasible point without a second
    copy of the state.
    """

    def __init__(self, backend: Backend, start: Point, relaxation: float) -> None:
        super().__init__(backend, start)
        self._relaxation = relaxation

    def begin(self, steps: Steps, active: np.ndarray) -> None:
        """Any point serves as the state."""

    def advance(self, count: int, steps: Steps, active: np.ndarray) -> Point:
        relaxation = np.full(count, self._relaxation)
        relaxation[::-_PLAIN_EVERY] = 1.0
        self.backend.advance(self.z, Block(steps, active, relaxation, self.age))
        self.age += count * active
        return self.z

    def pauses(self, start: int, end: int) -> range:
        """Those of its plain steps."""
        return range(end - _PLAIN_EVERY, start, -_PLAIN_EVERY)[::-1]
