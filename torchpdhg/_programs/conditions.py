"""The conditions that prove a program solved, infeasible or unbounded.

Variables and rows are treated alike. The values v = (x, Ax) must lie in one box, and a multiplier
m = (−c − Qx − Aᵀy, y) presses on the upper bound where it is positive, and else on the lower one.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchpdhg._core.problem import Problem
from torchpdhg._core.state import Point
from torchpdhg._programs.data import ProgramData
from torchpdhg._programs.units import Units

# A bound this many times farther away than v is long counts as absent. Otherwise the rounding of
# its multiplier, times a "big M", would keep the gap open.
_REACH = 100.0
# Where the data that a residual is compared with vanish, these shares of other sizes stand in: of
# the variables, and of the terms whose sum is rounded.
_BORROWED, _CANCELLED = 1e-2, 1e-4
# A ray must rule out all solutions up to this many times the size of the data and the iterate.
_MARGIN = 1e8
_TRACE = 1e-10  # Entries of a ray below this share of the largest are left over from the start.
_ROUNDINGS = 1e4


class Sums(NamedTuple):
    """The columns of `Conditions.sums`. Each `scaled_` norm is in the program's own units."""

    objective: Any
    objective_terms: Any
    complementarity: Any
    priced_violation: Any
    priced_excess: Any
    violation: Any
    excess: Any  # of the multipliers that have no bound to press on
    sides: Any
    row_terms: Any
    slope: Any
    column_terms: Any
    scaled_violation: Any
    scaled_excess: Any
    scaled_sides: Any
    scaled_slope: Any
    scaled_x: Any
    scaled_y: Any


class Conditions:
    """A program's data as tensors on its device, and the tests that use them."""

    def __init__(self, program: Problem, model: ProgramData, units: Units) -> None:
        def tensor(*parts: np.ndarray) -> Tensor:
            return torch.tensor(np.concatenate(parts), dtype=program.dtype, device=program.device)

        self._A, self._f2, self._units = program.A, program.f2, units
        self._n, self._has_objective = len(model.c), model.has_objective
        self._c = tensor(model.c)
        self._lower = tensor(model.lower, model.row_lower)
        self._upper = tensor(model.upper, model.row_upper)
        self._unit = tensor(units.columns, 1 / units.rows)
        squares = model.A.power(2)
        self._column_norms, self._row_norms = (
            tensor(np.sqrt(squares.sum(axis=axis))) for axis in (0, 1)
        )
        self._curvatures = None if model.Q is None else tensor(np.abs(model.Q.diagonal()))
        self._rounding = _ROUNDINGS * torch.finfo(program.dtype).eps

    def sums(self, point: Point) -> Tensor:
        (x, y), n, unit = point, self._n, self._unit
        # Like a bound that is not met, the cost of a variable at its bound sets no scale: a large
        # penalty would excuse every residual. So residuals are compared with Aᵀy and Qx.
        pull = self._A.adjoint(y)
        mean_slope, slope_size = self._c, pull
        if self._f2 is not None:
            bend = self._f2.gradient(x)
            pull, mean_slope, slope_size = pull + bend, self._c + bend / 2, pull.abs() + bend.abs()
        values = self._values(x)
        multipliers = torch.cat([-self._c - pull, y])
        nearest = values.clamp(self._lower, self._upper)
        violation, scaled_values = values - nearest, nearest / unit
        distance, near = self._distances(values, multipliers, vector_norm(scaled_values))
        excess = multipliers.masked_fill(near, 0)
        vectors = (
            violation,
            excess,
            nearest[n:],
            self._column_norms * x,
            slope_size,
            self._row_norms * y,
            violation / unit,
            excess * unit,
            scaled_values[n:],
            slope_size * unit[:n],
            scaled_values[:n],
            y * unit[n:],
        )
        products = (
            mean_slope @ x,
            (self._c * x).abs().sum(),
            multipliers @ distance,
            multipliers @ violation,
            excess @ values,
        )
        return torch.stack([*products, *map(vector_norm, vectors)])

    def error(self, sums: Sums) -> np.ndarray:
        """Return the largest of the relative primal and dual residuals and the relative gap.

        The residuals must be small in the user's units, where solvers usually measure them, and in
        the program's own, where no row can hide behind a larger one. A residual is also weighed by
        its effect on the objective, which the difference of the two objectives can conceal.
        """
        s, small_x, small_y = sums, self._units.small_x, self._units.small_y
        gap = np.abs([s.complementarity - s.priced_excess, s.priced_violation, s.priced_excess])
        small_objective = min(_BORROWED * small_x * small_y, 1.0)
        infeasibility = np.maximum(
            s.violation / (1 + s.sides + _CANCELLED * s.row_terms),
            s.scaled_violation / (s.scaled_sides + _BORROWED * (s.scaled_x + small_x)),
        )
        errors = (
            infeasibility,
            s.excess / (1 + s.slope + _CANCELLED * s.column_terms),
            s.scaled_excess / (s.scaled_slope + _BORROWED * (s.scaled_y + small_y)),
            gap.max(0) / (np.abs(s.objective) + _CANCELLED * s.objective_terms + small_objective),
        )
        return np.max(errors, axis=0) if self._has_objective else infeasibility

    def contradiction(self, direction: Tensor, x: Tensor) -> Tensor | None:
        """Return multipliers of the rows near `direction` that prove infeasibility, if they do.

        With m = (−Aᵀy, y), every x has ⟨m, v⟩ = 0, but within the box that product is negative.
        """
        n, unit = self._n, self._unit
        unsupported = torch.where(direction > 0, self._upper[n:], self._lower[n:]).isinf()
        y = direction.masked_fill(unsupported, 0)
        multipliers = torch.cat([-self._A.adjoint(y), y])
        values = self._values(x)
        nearest = values.clamp(self._lower, self._upper)
        size = vector_norm(values / unit) + vector_norm(nearest / unit)
        distance, near = self._distances(values, multipliers, size)
        shortfall = -(multipliers * (values + distance))[near].sum()
        doubt = self._doubt(multipliers.masked_fill(near, 0) * unit, multipliers * unit)
        return y / y.abs().max() if shortfall > doubt * size else None

    def escape(self, direction: Tensor, y: Tensor) -> Tensor | None:
        """Return a ray near `direction` on which the objective falls for ever, if it does."""
        n, unit = self._n, self._unit
        sizes = (direction / unit[:n]).abs()
        ray = direction.masked_fill(self._blocked(direction) | (sizes < _TRACE * sizes.max()), 0)
        if self._f2 is not None and self._curvatures is not None:
            bend = self._f2.gradient(ray).square() / self._curvatures
            if bend[self._curvatures > 0].sum() > self._curvatures @ ray.square() / _MARGIN**2:
                return None
        values = self._values(ray)
        scaled = values / unit
        doubt = self._doubt(scaled[self._blocked(values)], scaled)
        size = vector_norm(y * unit[n:]) + vector_norm(self._c * unit[:n])
        return ray / ray.abs().max() if -self._c @ ray > doubt * size else None

    def _values(self, x: Tensor) -> Tensor:
        return torch.cat([x, self._A.apply(x)])

    def _distances(
        self, values: Tensor, multipliers: Tensor, size: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the way to each bound that is pressed on, or zero, and which are within reach."""
        distance = torch.where(multipliers > 0, self._upper, self._lower) - values
        near = distance.abs() <= _REACH * size * self._unit
        return torch.where(near, distance, 0), near

    def _blocked(self, move: Tensor) -> Tensor:
        """Say where a move of x, or of all the values, heads for a bound."""
        size = len(move)
        return torch.where(move > 0, self._upper[:size], self._lower[:size]).abs() < math.inf

    def _doubt(self, defect: Tensor, ray: Tensor) -> Tensor:
        """Return what a ray's defect and rounding could explain, per unit of a solution's size."""
        return _MARGIN * vector_norm(defect) + self._rounding * vector_norm(ray)
