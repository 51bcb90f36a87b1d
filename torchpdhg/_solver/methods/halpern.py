"""Restarted Halpern PDHG with reflection, after Lu and Yang."""

import numpy as np
from torch import Tensor

from torchpdhg._core.backend import Backend, Block
from torchpdhg._core.state import Point, Steps
from torchpdhg._solver.methods.base import Method

# Restart when the residual is this share of that at the last restart: a tenth fewer iterations.
_SUFFICIENT = 0.2
# Restart at the latest after this share of all iterations, since only restarts correct a poor ω.
_LONGEST_SHARE = 0.2


class Halpern(Method):
    """z ← (k+1)/(k+2)·(z + ρ(ẑ − z)) + anchor/(k+2), with ρ = 2 unless smooth terms forbid it.

    It reports ẑ, and restarts there when the fixed-point residual ‖ẑ − z‖ has fallen enough. The
    norm is ‖x‖²/τ + ‖y‖²/σ, which unlike PDHG's own needs no product with A.
    """

    def __init__(self, backend: Backend, start: Point, reflection: float) -> None:
        super().__init__(backend, start)
        self._reflection = reflection
        self._anchor, self._before = start.copy(), start.copy()
        # ‖x̂ − x‖² and ‖ŷ − y‖² at the last restart, and at the last check.
        self._at_restart = self._at_check = np.full((2, self.batch.size), np.nan)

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
        return steps.squared_lengths(self.z.minus(self._before))

    def wants_restart(self, statistics: np.ndarray, steps: Steps, iterations: int) -> np.ndarray:
        self._at_check = statistics
        now, then = (x / steps.tau + y / steps.sigma for x, y in (statistics, self._at_restart))
        return (now <= _SUFFICIENT**2 * then) | (self.age >= _LONGEST_SHARE * iterations)

    def resume(self, restarting: np.ndarray, steps: Steps, active: np.ndarray) -> None:
        going_on = active & ~restarting
        if going_on.any():
            for z, before, anchor in zip(self.z, self._before, self._anchor, strict=True):
                self.batch.lerp(z, before, (1 - self._reflection) * going_on)
                self.batch.lerp(z, anchor, going_on / (self.age + 1))
        self._assign(self._anchor, self.z, restarting)
        self._at_restart = np.where(restarting, self._at_check, self._at_restart)
        super().resume(restarting, steps, active)
