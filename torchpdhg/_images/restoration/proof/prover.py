"""Runs the attempts at a proof, and keeps the best bound of each sample."""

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
from torchpdhg._images.restoration.proof.schedule import Schedule
from torchpdhg._images.restoration.proof.transforms import Transforms
from torchpdhg._tensors import from_numpy, widest_dtype

# The search ends after so many attempts in a row that find no feasible point, although the KKT
# error is within the tolerance.
_FAILURES = 2
_PIXELS_AT_ONCE, _PIXELS_AT_ONCE_ON_A_GPU = 2**18, 2**23


class Prover:
    """A bound on the optimum holds for good, so it also serves the checks after its attempt."""

    def __init__(self, problem: ImageProblem, checks_suffice: bool, least: float) -> None:
        """`least` is a bound that needs no dual point."""
        self._problem, size = problem, problem._batch.size
        self.schedule, self.transforms = Schedule(size, checks_suffice), Transforms()
        self._is_rounded = not checks_suffice and problem.dtype != widest_dtype(problem.device)
        self._bound, self._shift = np.full(size, least), np.zeros(size)
        self._failures = np.zeros(size, int)
        # If K loses constants, a single bound has no say, and no multiplier for it is feasible. So
        # after each failure the bounds are left out, or taken in again.
        self._ignores_bounds = np.zeros(size, bool)

    @property
    def has_given_up(self) -> np.ndarray:
        return self._failures >= _FAILURES

    def prove(self, measures: Measures, point: Point, steps: Steps, goal: Goal) -> Measures:
        objective, tol = measures.objective.copy(), goal.tol
        self._bound, self._shift[goal.active] = np.maximum(self._bound, measures.bound), 0
        is_due, must = self.schedule.due(measures, goal)
        # A check's objective is only an estimate where x is infeasible, or Kx is in float32.
        is_infeasible = np.isnan(measures.g_gap)
        seems_proven = (relative_gap(objective, self._bound) <= tol) & (tol > 0)
        chosen = np.where(seems_proven, is_infeasible | self._is_rounded, is_due)
        chosen &= goal.active & np.isfinite(objective)

        for rows in self._pieces(chosen):
            dual, x, known = self._restated(rows, point, steps)
            primal, own = Primal(dual, x), chosen[rows]
            is_infeasible[rows[own]] = ~np.isfinite(primal.objective[own])
            if len(lost := rows[own & is_infeasible[rows]]):
                self._failures[lost] += measures.residual[lost] <= tol
                self.schedule.record(lost, goal.iterations, np.ones(len(lost)), np.zeros(len(lost)))
            own &= ~is_infeasible[rows]
            objective[rows[own]], self._shift[rows[own]] = primal.objective[own], primal.shift[own]
            own &= is_due[rows] & (relative_gap(primal.objective, self._bound[rows]) > tol)
            if own.any():
                wanted = primal.objective - tol * np.abs(primal.objective)
                effort = self.schedule.steps(goal.iterations)[rows] * own
                outcome = search(dual, primal, known, wanted, effort, must[rows])
                bound, estimate, is_exhausted, has_failed = (column[own] for column in outcome)
                tried = rows[own]
                self._bound[tried] = np.maximum(self._bound[tried], bound)
                self._failures[tried] = (self._failures + (measures.residual <= tol))[
                    tried
                ] * has_failed
                gap = relative_gap(objective[tried], estimate)
                self.schedule.record(tried, goal.iterations, gap, is_exhausted)
                self._ignores_bounds[tried] ^= has_failed
        bound = np.where(is_infeasible, -math.inf, self._bound)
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

    def _restated(
        self, rows: np.ndarray, point: Point, steps: Steps
    ) -> tuple[Dual, Tensor, list[Tensor]]:
        """Return the dual of some samples, their x, and their blocks of y."""
        problem, batch = self._problem, self._problem._batch
        task, parts = problem.task, [point.x, *problem.duals(point.y)]
        if len(rows) < batch.size:
            task = task.select(rows)
            parts = [part.flatten(0, len(batch.shape) - 1)[from_numpy(rows)] for part in parts]
        x, *known = parts
        return (
            Dual(task, x, steps.sigma[rows], self._ignores_bounds[rows], self.transforms),
            x,
            known,
        )
