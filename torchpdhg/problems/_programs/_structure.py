"""The start, the steps and the certificates of a program."""

from typing import TYPE_CHECKING, cast

import numpy as np
import torch
from torch import Tensor

from torchpdhg._saddle.measures import Measures
from torchpdhg._saddle.problem import Problem
from torchpdhg._saddle.scaling import Scaling, scaled_norm
from torchpdhg._saddle.state import Point, Steps
from torchpdhg._saddle.structure import Refutation, Structure, Tuning
from torchpdhg.functions._quadratic import Quadratic
from torchpdhg.problems._programs._conditions import Conditions, Sums
from torchpdhg.problems._programs._units import choose_units

if TYPE_CHECKING:
    from torchpdhg.problems._programs._program import Program

_ROUNDINGS = 100  # The error sums over all rows, so it stalls above the rounding of one.
# A check costs two iterations plus Python's time, here in entries of a product. Restarts happen at
# checks, so even the smallest program counts as having some entries.
_CHECK_WORK, _LEAST_ENTRIES = 2e6, 65_000


class ProgramStructure(Structure):
    """The iterates are feasible only in the limit, so there is no proven gap, only a KKT error."""

    max_iter = 2_000_000

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._program = cast("Program", problem)
        self._model = self._program.model
        self.maximize = self._model.maximize
        if self._model.Q is None:  # Otherwise each iteration pays for Python too.
            self.check_cost = 2 + _CHECK_WORK / (self._model.A.nnz + _LEAST_ENTRIES)
        self._units = choose_units(self._model)
        self._conditions = Conditions(self._program, self._units)
        self._searched: Point | None = None

    def start(self) -> Point:
        model = self._model
        # Nothing sets a unit for a variable that only has a cost, so put it at its best bound.
        best = np.where(model.c > 0, model.lower, model.upper)
        alone = (model.c != 0) & np.isfinite(best)
        for matrix in model.A, model.Q:
            if matrix is not None:
                alone[matrix.indices] = False
        x = np.where(alone, best, 0.0).clip(model.lower, model.upper)
        return super().start()._replace(x=self._tensor(x))

    def tuning(self, precondition: bool) -> Tuning:
        if not precondition:
            return Tuning("halpern")
        units, f2 = self._units, self.problem.f2
        primal, dual = self._tensor(units.columns**2), self._tensor(units.rows**2)
        norm = min(scaled_norm(self.problem.A, primal, dual), 1.0)
        lipschitz = scaled_norm(f2.Q, primal, primal) if isinstance(f2, Quadratic) else None
        return Tuning("halpern", ratio=units.ratio, scaling=Scaling(primal, dual, norm, lipschitz))

    def resolution(self) -> float:
        return _ROUNDINGS * torch.finfo(self.problem.dtype).eps

    def sums(self, point: Point, steps: Steps) -> Tensor:
        return self._conditions.sums(point)[None]

    def conclude(self, table: np.ndarray, point: Point, steps: Steps) -> Measures:
        sums, unproven = Sums(*table.T), np.array([-np.inf])
        objective = sums.objective + self._model.constant
        return Measures(objective, unproven, self._conditions.error(sums), unproven)

    def present(self, point: Point) -> Point:
        # Without an objective, every feasible x is optimal together with y = 0.
        return point if self._model.has_objective else point._replace(y=torch.zeros_like(point.y))

    def refute(self, point: Point) -> Refutation | None:
        # Without a solution the iterates drift along a ray. Their move forgets where they began,
        # and the point itself averages out their circling.
        earlier, self._searched = self._searched, point.copy()
        moves = [] if earlier is None else [Point(point.x - earlier.x, point.y - earlier.y)]
        for direction in [*moves, point]:
            if (ray := self._conditions.contradiction(direction.y, point.x)) is not None:
                return Refutation(infeasible=True, ray=ray)
            if (ray := self._conditions.escape(direction.x, point.y)) is not None:
                return Refutation(infeasible=False, ray=ray)
        return None

    def constraints_only(self) -> Problem:
        return self._program.without_objective()

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.tensor(values, dtype=self.problem.dtype, device=self.problem.device)
