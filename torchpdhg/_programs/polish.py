"""Sharpens what a slow solve has nearly found: a solution, or a ray that shows there is none.

Everything here only proposes. `Conditions` tests each proposal as it tests an iterate, and the
iteration goes on undisturbed if none passes.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import chain

import numpy as np
from scipy import sparse

from torchpdhg._programs.data import ProgramData
from torchpdhg._programs.implicit import Trial, implicit_steps
from torchpdhg._programs.units import Units

_FIRST = 20_000  # iterations; a shorter solve could pay for too few factorisations to finish one
# The work that each kind of polishing may take, over that of the iterations. Most slow programs
# have a solution, so the search for a ray is usually wasted.
_SOLUTION_SHARE, _RAY_SHARE = 1.0, 0.25
# Work is counted in entries of a sparse product, so that it does not depend on the clock.
# Beside its products, an iteration pays for each row and for Python; with Q it is not fused.
_ROW_WORK, _FUSED_WORK, _TORCH_WORK = 6, 3000, 50_000
_SETUP_WORK, _FILL_WORK = 2e6, 100  # of a factorisation, and of each entry of its factors
# The fill is not known beforehand. So a system of order N waits until the solve has done this share
# of N³, which is the work of dense factors. One that could exhaust the memory is never tried.
_DENSE_SHARE, _LARGEST_ORDER = 1e-2, 30_000


class Polish:
    """Proposes pairs of x and y in the user's units, as many as the iterations so far pay for."""

    def __init__(self, model: ProgramData, units: Units) -> None:
        self._model, self._units = model, units
        self._order = sum(model.A.shape)
        other = _FUSED_WORK if model.Q is None else _TORCH_WORK + model.Q.nnz
        self._iteration_work = 2 * model.A.nnz + _ROW_WORK * self._order + other
        self._solutions, self._rays = _Search(_SOLUTION_SHARE), _Search(_RAY_SHARE)
        self._weight, self._started_at = units.primal_weight, 0

    def is_due(self, iterations: int) -> bool:
        affordable = iterations * self._iteration_work >= _DENSE_SHARE * self._order**3
        return iterations >= _FIRST and affordable and self._order <= _LARGEST_ORDER

    def solutions(self, x: np.ndarray, y: np.ndarray, iterations: int) -> Iterator[Trial]:
        """Go on from the last proposal, or from this almost optimal point if that has failed."""
        if self._solutions.ended and iterations >= 2 * self._started_at:
            x, y, self._started_at = x / self._units.columns, y / self._units.rows, iterations
            if x.any() and y.any():
                self._weight = float(np.linalg.norm(y) / np.linalg.norm(x))
            scaled, weight = self._scaled, self._weight
            Q = None if scaled.Q is None else scaled.Q / weight
            balanced = replace(scaled, c=scaled.c / weight, Q=Q)
            self._solutions.begin(implicit_steps(balanced, x, y / weight))
        return map(self._unscaled, self._solutions.trials(iterations * self._iteration_work))

    def rays(self, x: np.ndarray, iterations: int) -> Iterator[Trial]:
        """Propose Farkas rays in y, and after those, improving rays in x."""
        if not self._rays.begun:
            self._rays.begin(chain(self._farkas_rays(x), self._improving_rays()))
        return map(self._unscaled, self._rays.trials(iterations * self._iteration_work))

    def _farkas_rays(self, x: np.ndarray) -> Iterator[Trial]:
        """Without costs x tends to the least violation, and the violation there is a ray."""
        constraints = replace(self._scaled, c=np.zeros_like(x), Q=None)
        zero = np.zeros_like(constraints.row_lower)
        yield from implicit_steps(constraints, x / self._units.columns, zero)

    def _improving_rays(self) -> Iterator[Trial]:
        """With every bound moved to zero, and Qx = 0, x can only move along a ray."""
        model = self._scaled
        if not model.c.any():
            return
        A = model.A if model.Q is None else sparse.vstack([model.A, model.Q], format="csr")
        flat = np.zeros(A.shape[0] - model.A.shape[0])
        cone = ProgramData(
            c=model.c,
            A=A,
            row_lower=np.append(_at_zero(model.row_lower), flat),
            row_upper=np.append(_at_zero(model.row_upper), flat),
            lower=_at_zero(model.lower),
            upper=_at_zero(model.upper),
        )
        for trial in implicit_steps(cone, np.zeros_like(model.c), np.zeros(A.shape[0])):
            yield trial._replace(y=np.zeros_like(model.row_lower))

    @cached_property
    def _scaled(self) -> ProgramData:
        model, rows, columns = self._model, self._units.rows, self._units.columns
        return ProgramData(
            c=model.c * columns,
            A=(model.A * rows[:, None] * columns).tocsr(),
            Q=None if model.Q is None else (model.Q * columns[:, None] * columns).tocsr(),
            row_lower=model.row_lower * rows,
            row_upper=model.row_upper * rows,
            lower=model.lower / columns,
            upper=model.upper / columns,
        )

    def _unscaled(self, trial: Trial) -> Trial:
        model, y = self._model, trial.y * self._units.rows * self._weight
        has_bound = np.isfinite(np.where(y > 0, model.row_upper, model.row_lower))
        return trial._replace(x=trial.x * self._units.columns, y=np.where(has_bound, y, 0))


class _Search:
    """Trials that are drawn only while their work stays within a share of the solve's."""

    def __init__(self, share: float) -> None:
        self._share, self._work = share, 0.0
        self._trials: Iterator[Trial] = iter(())
        self.begun, self.ended = False, True

    def begin(self, trials: Iterator[Trial]) -> None:
        self._trials, self.begun, self.ended = trials, True, False

    def trials(self, solve_work: float) -> Iterator[Trial]:
        while not self.ended and self._work < self._share * solve_work:
            if (trial := next(self._trials, None)) is None:
                self.ended = True
            else:
                self._work += _SETUP_WORK + _FILL_WORK * trial.entries
                yield trial


def _at_zero(bounds: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(bounds), 0.0, bounds)
