"""What the loop asks of a rule that adapts the primal weight.

Each change of log ω is limited, and the limits have a finite sum, so ω settles and convergence is
kept.
"""

from typing import NamedTuple

import numpy as np

from torchpdhg._core.measures import Measures
from torchpdhg._core.state import Point, Steps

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
