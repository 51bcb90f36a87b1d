"""Decides when a proof is worth an attempt, and remembers what the attempts found."""

import math
from collections.abc import Iterator

import numpy as np
from torch import Tensor

from torchpdhg._core.measures import Measures, relative_gap
from torchpdhg._core.state import Point, Steps
from torchpdhg._core.structure import Goal
from torchpdhg._images.problem import ImageProblem
from torchpdhg._images.restoration.proof.dual import Dual
from torchpdhg._images.restoration.proof.primal import Primal, shifted
from torchpdhg._images.restoration.proof.repair import search
from torchpdhg._tensors import from_numpy, widest_dtype

# The proven gap over the check's estimate of it. Half of the problems stay below the first number.
# A failure corrects it, by at most the second.
_FIRST_FACTOR, _CORRECTION = 2.0, 10.0
# The iterations grow by a factor between these from one attempt to the next. The limit, and the
# latest first attempt, are for an estimate that rounding holds up.
_GROWTHS, _LATEST_FIRST = (1.1, 1.25, 2.0), 1000
# The steps of an attempt. One takes as long as two to six iterations, so it may take this share of
# the iterations so far. That doubles whenever an attempt runs out of steps, up to the last number.
_FEWEST_STEPS, _STEPS_PER_ITERATION, _MOST_EFFORT = 9, 1 / 30, 16
_PIXELS_AT_ONCE, _PIXELS_AT_ONCE_ON_A_GPU = 2**18, 2**23
LOG = False


class Prover:
    """Each sample's attempts depend on its own history alone.

    Attributes:
        forecast: Roughly the gap that an attempt at the last check would have proven.
        failures: How many attempts in a row have found no feasible dual point.
    """

    def __init__(self, problem: ImageProblem, checks_suffice: bool) -> None:
        """If the checks have a proof of their own, attempts only shorten a long solve."""
        self._earliest = _LATEST_FIRST if checks_suffice else 0
        self._is_rounded = not checks_suffice and problem.dtype != widest_dtype(problem.device)
        self._problem, size = problem, problem._batch.size
        self._bound, self._shift = np.full(size, -math.inf), np.zeros(size)
        self._factor, self._effort = np.full(size, _FIRST_FACTOR), np.ones(size)
        self._tried_at, self._is_bounded = np.zeros(size), np.ones(size, bool)
        self.forecast, self.failures = np.full(size, math.inf), np.zeros(size, int)

    def prove(self, measures: Measures, point: Point, steps: Steps, goal: Goal) -> Measures:
        problem, objective, tol = self._problem, measures.objective.copy(), goal.tol
        self._bound = np.maximum(self._bound, measures.bound)
        self._shift[goal.active] = 0
        with np.errstate(all="ignore"):
            complementarity = np.nan_to_num(np.abs(measures.g_gap / objective), posinf=0.0)
        estimate = np.maximum(measures.residual, complementarity)
        self.forecast = self._factor * estimate

        soonest, usual, latest = (goal.iterations >= growth * self._tried_at for growth in _GROWTHS)
        is_overdue = latest & (goal.iterations >= _LATEST_FIRST)
        is_promising = (soonest & (self.forecast <= tol)) | (
            usual & (_FIRST_FACTOR * estimate <= tol)
        )
        must = goal.is_last | (is_overdue & (tol > 0))
        is_due = (must | (is_promising & (tol > 0))) & (goal.iterations >= self._earliest)
        # A check's objective is only an estimate where x is infeasible, or Kx is in float32.
        is_outside = np.isnan(measures.g_gap)
        seems_proven = (relative_gap(objective, self._bound) <= tol) & (tol > 0)
        chosen = np.where(seems_proven, is_outside | self._is_rounded, is_due)
        chosen &= goal.active & np.isfinite(objective)

        for rows in self._pieces(chosen):
            task = problem.task if len(rows) == len(chosen) else problem.task.select(rows)
            x, *known = (self._take(t, rows) for t in (point.x, *problem.duals(point.y)))
            dual = Dual(task, x, steps.sigma[rows], self._is_bounded[rows])
            primal = Primal(dual, x)
            own = chosen[rows] & np.isfinite(primal.objective)
            is_outside[rows] = np.where(chosen[rows], ~own, is_outside[rows])
            self.failures[rows] += chosen[rows] & ~own
            self._tried_at[rows[chosen[rows] & ~own]] = goal.iterations
            objective[rows[own]], self._shift[rows[own]] = primal.objective[own], primal.shift[own]
            own &= is_due[rows] & (relative_gap(primal.objective, self._bound[rows]) > tol)
            if not own.any():
                continue
            limit = max(_STEPS_PER_ITERATION * goal.iterations, _FEWEST_STEPS) * self._effort[rows]
            wanted = primal.objective - tol * np.abs(primal.objective)
            outcome = search(dual, primal, known, wanted, np.ceil(limit) * own, must[rows])
            bound, guess, is_exhausted, has_failed = (column[own] for column in outcome)
            tried = rows[own]
            self._bound[tried] = np.maximum(self._bound[tried], bound)
            gap = relative_gap(objective[tried], guess).clip(max=1)
            if LOG:
                print(
                    goal.iterations,
                    "estimate",
                    estimate[tried],
                    "FY",
                    complementarity[tried],
                    "gap",
                    gap,
                    has_failed,
                )
            with np.errstate(all="ignore"):
                found = gap / estimate[tried]
            self._factor[tried] = np.fmin(found, _CORRECTION * self._factor[tried])
            self._effort[tried] = (self._effort[tried] * (1 + is_exhausted)).clip(max=_MOST_EFFORT)
            self.forecast[tried], self._tried_at[tried] = gap, goal.iterations
            self.failures[tried] = (self.failures[tried] + 1) * has_failed
            # If K loses constants, one bound has no say, and a multiplier for it is never feasible.
            self._is_bounded[tried] ^= has_failed
        bound = np.where(is_outside, -math.inf, self._bound)
        return measures._replace(objective=objective, bound=bound)

    def proven_point(self, x: Tensor) -> Tensor:
        """Return the point that the last check was about, which may be shifted a little."""
        return shifted(self._problem.task, x, self._shift) if self._shift.any() else x

    def _pieces(self, chosen: np.ndarray) -> Iterator[np.ndarray]:
        """Yield a few samples at a time, which bounds the memory and spares those not chosen."""
        task, rows = self._problem.task, np.flatnonzero(chosen)
        limit = _PIXELS_AT_ONCE if task.data.is_cpu else _PIXELS_AT_ONCE_ON_A_GPU
        count = max(limit // math.prod(task.grid.shape), 1)
        if len(rows) and not task.regularizer.is_constant:  # It may hold something per sample.
            rows, count = np.arange(len(chosen)), len(chosen)
        return (rows[start : start + count] for start in range(0, len(rows), count))

    def _take(self, values: Tensor, rows: np.ndarray) -> Tensor:
        batch = self._problem._batch
        if len(rows) == batch.size:
            return values
        return values.flatten(0, len(batch.shape) - 1)[from_numpy(rows)]
