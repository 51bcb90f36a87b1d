"""Decides when each sample stops, and remembers what was measured."""

import math
import time

import numpy as np
import torch
from torch import Tensor

from torchpdhg._core.measures import Measures, relative_gap
from torchpdhg._core.structure import Structure
from torchpdhg._solver.options import Options
from torchpdhg._solver.result import History, Status

_STATUSES = list(Status)
_RUNNING, _CONVERGED = _STATUSES.index(Status.RUNNING), _STATUSES.index(Status.CONVERGED)
# A sample has stalled if its error is within this many rounding errors, and has not fallen by this
# factor over both this many iterations and the later half of the solve. Less patience would give
# up on solves that are only slow.
_NEAR_ROUNDING, _PROGRESS, _PATIENCE = 1000, 0.9, 1000
_FIRST_CAPACITY = 16  # checks; the history doubles when it is full


class Monitor:
    """The status of each independent problem; its reports add those of one sample together.

    Attributes:
        active: Which problems are still running. The array is replaced, never changed.
        running: Whether any is.
        counts: The iterations that each has run.
        error: Whichever measure decides its stop.
    """

    def __init__(self, structure: Structure, options: Options) -> None:
        self._structure, self._options = structure, options
        self._sample_shape = structure.problem._sample_shape
        size = structure.batch.size
        self._codes = np.full(size, _RUNNING)
        self.active, self.running = np.ones(size, bool), True
        self.counts, self.error = np.zeros(size, np.int64), np.full(size, math.inf)
        self._best, self._best_at = self.error, self.counts
        self._started = time.perf_counter()
        self._checks = 0
        # Per check: the iterations and the seconds; per problem, objective, bound and residual.
        self._clock = np.empty((_FIRST_CAPACITY, 2))
        self._records = np.empty((_FIRST_CAPACITY, 3, size))

    @property
    def status(self) -> Status:
        return _STATUSES[self._codes.max()]

    def ending(self, iterations: int, measures: Measures) -> np.ndarray:
        """Say which samples will stop short at this check, unless it shows progress."""
        is_last = iterations >= self._options.max_iter
        return self._has_stalled(iterations, measures.residual) | is_last

    def record(self, iterations: int, measures: Measures) -> None:
        self._remember(iterations, measures, self.active)
        tol = self._options.tol
        self.finish(Status.DIVERGED, np.isnan(measures.residual) | np.isnan(measures.objective))
        if tol > 0:
            self.finish(Status.CONVERGED, self.error <= tol)
            self.finish(Status.UNPROVEN, self._structure.unprovable & (measures.residual <= tol))
            if iterations > _PATIENCE // 2:
                improved = self.error < _PROGRESS * self._best
                self._best = np.where(improved, self.error, self._best)
                self._best_at = np.where(improved, iterations, self._best_at)
                self.finish(Status.STALLED, self._has_stalled(iterations, measures.residual))
                self.finish(Status.STALLED, self._structure.is_too_coarse)
        if iterations >= self._options.max_iter:
            self.finish(Status.MAX_ITER)

    def hopeful(self, iterations: int) -> np.ndarray:
        """Say which samples should have converged by then, to judge by their last check alone."""
        order, options = self._structure.gap_order, self._options
        if order is None or options.stop != "auto" or options.check_every:
            return np.zeros_like(self.active)
        fall = (iterations / np.maximum(self.counts, 1)) ** order
        return self.active & (self.counts > 0) & (self.error < fall * options.tol)

    def finish_early(self, iterations: int, measures: Measures, chosen: np.ndarray) -> None:
        """Between two checks, stop the chosen samples that have converged, and note no other."""
        if (done := chosen & (measures.gap <= self._options.tol)).any():
            self._remember(iterations, measures, done)
            self.finish(Status.CONVERGED, done)

    def finish(self, status: Status, chosen: np.ndarray | bool = True) -> None:
        if np.count_nonzero(chosen):
            self._codes[self.active & chosen] = _STATUSES.index(status)
            self.active = self._codes == _RUNNING
            self.running = bool(np.count_nonzero(self.active))

    def backdate(self, counts: np.ndarray) -> None:
        """Give the samples that had ended before a solve was resumed their own counts."""
        self.counts = np.where(self.active, self.counts, counts)

    def converged(self) -> Tensor:
        return self._report((self._by_sample(self._codes) == _CONVERGED).all(axis=-1))

    def iterations(self) -> Tensor:
        return self._report(self._by_sample(self.counts).max(axis=-1))

    def history(self) -> History:
        objective, bound, residual = self._by_sample(self._records[: self._checks].swapaxes(0, 1))
        objective, bound = objective.sum(axis=-1), bound.sum(axis=-1)
        iterations, seconds = self._clock[: self._checks].T
        columns = (
            iterations.astype(np.int64),
            seconds,
            -objective if self._structure.maximize else objective,
            relative_gap(objective, bound),
            residual.max(axis=-1),
        )
        return History(*map(self._report, columns))

    def _remember(self, iterations: int, measures: Measures, chosen: np.ndarray) -> None:
        if self._checks == len(self._clock):
            self._clock, self._records = (
                np.concatenate([a, a]) for a in (self._clock, self._records)
            )
        check = self._checks
        self._checks += 1
        self._clock[check] = iterations, time.perf_counter() - self._started
        self._records[check] = np.where(chosen, measures[:3], self._records[check - 1])
        self.counts = np.where(chosen, iterations, self.counts)
        self.error = np.where(chosen, self._error(measures), self.error)

    def _error(self, measures: Measures) -> np.ndarray:
        if self._options.stop != "auto":
            return measures.residual
        return self._structure.error(measures, self._options.tol, self._records[0, 0])

    def _has_stalled(self, iterations: int, residual: np.ndarray) -> np.ndarray:
        waited = iterations - self._best_at > np.maximum(self._best_at, _PATIENCE)
        if not (waited.any() and self._options.tol > 0):
            return np.zeros_like(waited)
        rounding = _NEAR_ROUNDING * self._structure.resolution()
        return waited & (np.minimum(self._best, residual) < rounding)

    def _by_sample(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(*values.shape[:-1], *self._sample_shape, -1)

    @staticmethod
    def _report(values: object) -> Tensor:
        return torch.from_numpy(np.array(values))
