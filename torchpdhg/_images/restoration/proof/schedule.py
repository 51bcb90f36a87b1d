"""Decides when a proof is worth an attempt, and how much work it may take."""

import math

import numpy as np

from torchpdhg._core.measures import Measures
from torchpdhg._core.structure import Goal

# The proven gap over the check's estimate of it. Half of the problems stay below the first number.
# A failure corrects it, by at most the second.
_FIRST_FACTOR, _CORRECTION = 2.0, 10.0
# How much the iterations must grow between attempts: if the corrected forecast is good; if only the
# first one is, since a gap often falls faster than its estimate; and in any case, since rounding
# can hold an estimate up. The last rule starts at `_LONG` iterations.
_GROWTHS, _LONG = (1.1, 1.25, 2.0), 1000
# The steps of an attempt, each as dear as two to ten iterations. They double whenever an attempt
# runs out of them, up to the last factor.
_FEWEST_STEPS, _STEPS_PER_ITERATION, _MOST_EFFORT = 9, 1 / 30, 16


class Schedule:
    """Each sample's attempts depend on its own history alone.

    Attributes:
        forecast: Roughly the gap that an attempt at the last check would have proven.
    """

    def __init__(self, size: int, checks_suffice: bool) -> None:
        """If the checks have a proof of their own, attempts only shorten a long solve."""
        self._earliest, self._tried_at = _LONG if checks_suffice else 0, np.zeros(size)
        self._factor, self._effort = np.full(size, _FIRST_FACTOR), np.ones(size)
        self._estimate = self.forecast = np.full(size, math.inf)

    def due(self, measures: Measures, goal: Goal) -> tuple[np.ndarray, np.ndarray]:
        """Say which samples get an attempt, and which need a bound from it however poor."""
        with np.errstate(all="ignore"):
            g_gap = np.nan_to_num(np.abs(measures.g_gap / measures.objective), posinf=0.0)
        self._estimate = np.maximum(measures.residual, g_gap)
        self.forecast = self._factor * self._estimate
        soon, usual, late = (goal.iterations >= growth * self._tried_at for growth in _GROWTHS)
        is_promising = soon & (self.forecast <= goal.tol)
        is_promising |= usual & (_FIRST_FACTOR * self._estimate <= goal.tol)
        must = goal.is_last | (late & (goal.iterations >= _LONG and goal.tol > 0))
        is_due = must | (is_promising & (goal.tol > 0))
        return is_due & (goal.iterations >= self._earliest), must

    def steps(self, iterations: int) -> np.ndarray:
        return np.ceil(max(_STEPS_PER_ITERATION * iterations, _FEWEST_STEPS) * self._effort)

    def record(
        self, rows: np.ndarray, iterations: int, gap: np.ndarray, is_exhausted: np.ndarray
    ) -> None:
        """Learn from the gap that attempts proved, or would have."""
        self.forecast[rows], self._tried_at[rows] = gap.clip(max=1), iterations
        with np.errstate(all="ignore"):
            found = self.forecast[rows] / self._estimate[rows]
        self._factor[rows] = np.fmin(found, _CORRECTION * self._factor[rows])
        self._effort[rows] = (self._effort[rows] * (1 + is_exhausted)).clip(max=_MOST_EFFORT)
