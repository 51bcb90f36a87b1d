"""A program as a `Problem`, with its start, its steps and its certificates."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpdhg import _sparse
from torchpdhg._core.measures import Measures
from torchpdhg._core.problem import Problem
from torchpdhg._core.scaling import Scaling, scaled_norm
from torchpdhg._core.state import Point, Steps
from torchpdhg._core.structure import Goal, InfeasibilityCertificate, Structure, Tuning
from torchpdhg._fork import fork_safe
from torchpdhg._programs.conditions import Conditions, Ray, Sums
from torchpdhg._programs.data import ProgramData
from torchpdhg._programs.polish import Polish
from torchpdhg._programs.units import choose_units
from torchpdhg._solver.memory import Need
from torchpdhg._tensors import NUMPY_DTYPES, to_host, widest_dtype
from torchpdhg.functions import Box, Linear
from torchpdhg.functions._quadratic import Quadratic
from torchpdhg.operators._matrix import Matrix, csr_tensor

_DENSE_SHARE = 0.5  # of nonzero entries, from which a dense product is the faster one
_ROUNDINGS = 100  # The error sums over all rows, so it stalls above the rounding of one.
# A check costs two iterations plus Python's time, here in entries of a product. Restarts happen
# only at checks, so the second number keeps those of a tiny program from becoming too rare.
_CHECK_WORK, _LEAST_ENTRIES = 2e6, 65_000
_NEAR = 100.0  # times `tol`: from further away, polishing takes too many factorisations


class Program(Problem):
    """A linear or quadratic program: f = ⟨c, ·⟩ + Box, f2 = ½xᵀQx, and g is the rows' Box.

    Attributes:
        column_names: The names of the entries of x, if the program came from a file.
        row_names: Those of the entries of y.
        model: Its data on the host, for other modules of the package.
    """

    @fork_safe()
    def __init__(self, model: ProgramData, device: torch.device) -> None:
        dtype = widest_dtype(device)
        c, lower, upper, row_lower, row_upper = (
            torch.tensor(vector, dtype=dtype, device=device)
            for vector in (model.c, model.lower, model.upper, model.row_lower, model.row_upper)
        )
        super().__init__(
            Linear(c) + Box(lower, upper),
            Box(row_lower, row_upper),
            _operator(model.A, device),
            f2=None if model.Q is None else Quadratic(_operator(model.Q, device)),
        )
        self.column_names: Sequence[str] = model.column_names
        self.row_names: Sequence[str] = model.row_names
        self.model = model
        self._structure = ProgramStructure


def _operator(matrix: Any, device: torch.device) -> Matrix:
    with Need(device, matrix.data.nbytes):
        matrix = matrix.astype(NUMPY_DTYPES[widest_dtype(device)], copy=False)
        dense = matrix.nnz >= _DENSE_SHARE * matrix.shape[0] * matrix.shape[1]
        return Matrix(
            (torch.from_numpy(matrix.toarray()) if dense else csr_tensor(matrix)).to(device)
        )


class ProgramStructure(Structure):
    """The iterates are feasible only in the limit, so there is no proven gap, only a KKT error."""

    max_iter = 2_000_000

    def __init__(self, problem: Program) -> None:
        super().__init__(problem, _sparse.accelerate)
        self._model = problem.model
        self.maximize = self._model.maximize
        if self._model.Q is None:  # Otherwise each iteration pays for Python too.
            self.check_cost = 2 + _CHECK_WORK / (self._model.A.nnz + _LEAST_ENTRIES)
        self._units = choose_units(self._model)
        self._conditions = Conditions(problem, self._model, self._units)
        self._polish, self._iterations = Polish(self._model, self._units), 0
        self._searched: Point | None = None
        self._prefetched: tuple[list[Ray], Tensor] | None = None  # with their verdicts
        self._polished: Point | None = None  # a solution, which ends the solve

    def start(self) -> Point:
        model = self._model
        # A variable in no row has no scale, and may take for ever to reach its best bound.
        best = np.where(model.c > 0, model.lower, model.upper)
        alone = (model.c != 0) & np.isfinite(best)
        for matrix in model.A, model.Q:
            if matrix is not None:
                alone[matrix.indices] = False
        return super().start()._replace(x=self._within_bounds(np.where(alone, best, 0.0)))

    def tuning(self, precondition: bool) -> Tuning:
        if not precondition:
            return Tuning("halpern")
        units, f2 = self._units, self.problem.f2
        primal, dual = self._tensor(units.columns**2), self._tensor(units.rows**2)
        norm = min(scaled_norm(self.problem.A, primal, dual), 1.0)
        lipschitz = scaled_norm(f2.Q, primal, primal) if isinstance(f2, Quadratic) else None
        scaling = Scaling(primal, dual, norm, lipschitz)
        return Tuning("halpern", primal_weight=units.primal_weight, scaling=scaling)

    def resolution(self) -> float:
        return _ROUNDINGS * torch.finfo(self.problem.dtype).eps

    def sums(self, point: Point, steps: Steps) -> Tensor:
        return self._conditions.sums(point)[None]

    def conclude(self, table: np.ndarray, point: Point, steps: Steps) -> Measures:
        sums, unproven = Sums(*table.T), np.array([-np.inf])
        objective = sums.objective + self._model.constant
        return Measures(objective, unproven, self._conditions.error(sums), unproven)

    def prove(self, measures: Measures, point: Point, steps: Steps, goal: Goal) -> Measures:
        self._iterations, tol = goal.iterations, goal.kkt_tol
        if tol == 0 or not measures.residual[0] <= _NEAR * tol:
            return measures
        measures = self._with_entries(measures, point, tol)
        if measures.residual[0] <= tol or not self._polish.is_due(goal.iterations):
            return measures
        for x, y, _ in self._polish.solutions(to_host(point.x), to_host(point.y), goal.iterations):
            trial = Point(self._within_bounds(x), self._tensor(y))
            found = self.conclude(to_host(self.sums(trial, steps)), trial, steps)
            if (found := self._with_entries(found, trial, tol)).residual[0] <= tol:
                self._polished = trial
                return found
        return measures

    def present(self, point: Point) -> Point:
        point = self._polished or point
        # Without an objective, every feasible x is optimal together with y = 0.
        return point if self._model.has_objective else point._replace(y=torch.zeros_like(point.y))

    def prefetch_search(self, point: Point) -> None:
        if point.x.is_cuda:  # Elsewhere the search can wait to see whether the solve goes on.
            rays = list(self._candidate_rays(point))
            verdicts = torch.stack([ray.verdicts for ray in rays])
            self._prefetched = rays, verdicts.to("cpu", non_blocking=True)

    def detect_infeasibility(self, point: Point) -> InfeasibilityCertificate | None:
        tested: Iterable[tuple[Ray, Tensor]]
        if self._prefetched is None:
            tested = ((ray, ray.verdicts) for ray in self._candidate_rays(point))
        else:
            tested, self._prefetched = zip(*self._prefetched, strict=True), None
        polished = ((ray, ray.verdicts) for ray in self._polished_rays(point))
        found = (ray.certificate(to_host(verdicts)) for ray, verdicts in chain(tested, polished))
        return next(filter(None, found), None)

    def constraints_only(self) -> Structure:
        model = replace(self._model, c=np.zeros_like(self._model.c), Q=None, constant=0.0)
        return ProgramStructure(Program(model, self.problem.device))

    def _with_entries(self, measures: Measures, point: Point, tol: float) -> Measures:
        """Once the norms have passed, let each row and column have its say."""
        if not measures.residual[0] <= tol:
            return measures
        error = self._conditions.entrywise_error(point)
        return measures._replace(residual=np.maximum(measures.residual, error))

    def _candidate_rays(self, point: Point) -> Iterator[Ray]:
        """Without a solution the iterates drift along a ray; test two estimates of it.

        The move since the last search does not depend on the start, and usually succeeds first. The
        point itself averages out the oscillation, and succeeds on some where the move fails.
        """
        earlier, self._searched = self._searched, point.copy()
        for direction in [point] if earlier is None else [point.minus(earlier), point]:
            yield self._conditions.farkas_ray(direction.y, point.x)
            yield self._conditions.unbounded_ray(direction.x, point.y)

    def _polished_rays(self, point: Point) -> Iterator[Ray]:
        if self._polish.is_due(self._iterations):
            for x, y, _ in self._polish.rays(to_host(point.x), self._iterations):
                yield self._conditions.farkas_ray(self._tensor(y), self._within_bounds(x))
                yield self._conditions.unbounded_ray(self._tensor(x), point.y)

    def _within_bounds(self, x: np.ndarray) -> Tensor:
        return self._tensor(x.clip(self._model.lower, self._model.upper))

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.tensor(values, dtype=self.problem.dtype, device=self.problem.device)
