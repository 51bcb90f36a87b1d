"""Decides when each sample stops, and remembers what was measured."""

import math
import time

import numpy as np
import torch
from torch import Tensor

from torchpdhg._saddle.measures import Measures, relative_gap
from torchpdhg._saddle.structure import Structure
from torchpdhg.solver._options import Options
from torchpdhg.solver._result import History, Status

_STATUSES = list(Status)
_RUNNING, _CONVERGED = _STATUSES.index(Status.RUNNING), _STATUSES.index(Status.CONVERGED)
# A sample has stalled if it is this close to rounding, and its error has not fallen by this much
# over both this many iterations and the later half of the solve.
_NEAR_ROUNDING, _PROGRESS, _PATIENCE = 1000, 0.9, 1000


class Monitor:
    """The status of each independent problem; its reports add those of one sample together."""

    def __init__(self, structure: Structure, options: Options) -> None:
        self._structure, self._options = structure, options
        self._sample_shape = structure.problem._sample_shape
        size = structure.batch.size
        self._codes = np.full(size, _RUNNING)
        self.counts = np.zeros(size, np.int64)  # of iterations
        self.error = np.full(size, math.inf)  # whichever measure decides the stop
        self._best, self._best_at = self.error.copy(), self.counts.copy()
        self._started = time.perf_counter()
        self._checks: list[tuple[int, float]] = []
        self._records: list[np.ndarray] = []  # objective, bound and residual

    @property
    def active(self) -> np.ndarray:
        return self._codes == _RUNNING

    @property
    def status(self) -> Status:
        return _STATUSES[self._codes.max()]

    def record(self, iterations: int, measures: Measures) -> None:
        active, record = self.active, np.array(measures[:3])
        self._records.append(
            np.where(active, record, self._records[-1]) if self._records else record
        )
        self._checks.append((iterations, time.perf_counter() - self._started))
        self.counts[active] = iterations
        self.error = np.where(active, self._error(measures), self.error)

        self.finish(Status.DIVERGED, np.isnan(measures.residual) | np.isnan(measures.objective))
        if self._options.tol > 0:
            self.finish(Status.CONVERGED, self.error <= self._options.tol)
            self._detect_stalls(iterations, measures.residual)
        if iterations >= self._options.max_iter:
            self.finish(Status.MAX_ITER)

    def finish(self, status: Status, chosen: np.ndarray | bool = True) -> None:
        self._codes[self.active & chosen] = _STATUSES.index(status)

    def backdate(self, counts: np.ndarray) -> None:
        """Give the samples that had ended before a solve was resumed their own counts."""
        self.counts = np.where(self.active, self.counts, counts)

    def converged(self) -> Tensor:
        return self._report((self._by_sample(self._codes) == _CONVERGED).all(axis=-1))

    def iterations(self) -> Tensor:
        return self._report(self._by_sample(self.counts).max(axis=-1))

    def history(self) -> History:
        objective, bound, residual = self._by_sample(np.stack(self._records, axis=1))
        objective, bound = objective.sum(axis=-1), bound.sum(axis=-1)
        iterations, seconds = zip(*self._checks, strict=True)
        columns = (
            iterations,
            seconds,
            -objective if self._structure.maximize else objective,
            relative_gap(objective, bound),
            residual.max(axis=-1),
        )
        return History(*map(self._report, columns))

    def _error(self, measures: Measures) -> np.ndarray:
        """Return the gap where there is one, and the residual elsewhere."""
        if self._options.stop != "auto":
            return measures.residual
        gap, first_objective = measures.gap, self._records[0][0]
        # An objective on its way to zero never gets a small relative gap.
        vanishing = (gap >= 1) & (
            np.abs(measures.objective) < self._options.tol * np.abs(first_objective)
        )
        return np.where(np.isinf(gap) | vanishing, measures.residual, gap)

    def _detect_stalls(self, iterations: int, residual: np.ndarray) -> None:
        improved = self.error < _PROGRESS * self._best
        self._best[improved], self._best_at[improved] = self.error[improved], iterations
        if iterations > _PATIENCE:
            waited = iterations - self._best_at > np.maximum(self._best_at, _PATIENCE)
            rounding = _NEAR_ROUNDING * self._structure.resolution()
            self.finish(Status.STALLED, waited & (np.minimum(self._best, residual) < rounding))

    def _by_sample(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(*values.shape[:-1], *self._sample_shape, -1)

    @staticmethod
    def _report(values: object) -> Tensor:
        return torch.from_numpy(np.array(values))
