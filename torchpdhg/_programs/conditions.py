"""The conditions that prove a program solved, infeasible or unbounded.

Variables and rows are treated alike. The values v = (x, Ax) must lie in one box, and a multiplier
m = (−c − Qx − Aᵀy, y) belongs to the upper bound where it is positive, and else to the lower one.
The primal residual is the distance of v from the box. The dual residual consists of the multipliers
whose bound is absent.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchpdhg._core.entrywise import Entries, Small
from torchpdhg._core.problem import Problem
from torchpdhg._core.state import Point, Steps
from torchpdhg._core.structure import InfeasibilityCertificate
from torchpdhg._programs.data import ProgramData
from torchpdhg._programs.units import Units
from torchpdhg._tensors import to_device, to_host

# A bound this many times farther away than v is long counts as absent. Otherwise the rounding of
# its multiplier, times a "big M", would keep the gap open.
_FAR = 100.0
# An error is relative to a norm that may be zero at the solution, and could then never be small.
# So that norm is raised by these shares of the variables' size, and of the terms that cancel in it.
_OF_VARIABLES, _OF_TERMS = 1e-2, 1e-4
# A ray must rule out all solutions up to this many times the size of the data and the iterate.
# A larger margin finds certificates later; a smaller one takes a distant solution for none.
_MARGIN = 1e8
# Entries of a ray below this share of the largest are left over from the start. Unless they are
# dropped, Qd = 0 never holds for an unbounded quadratic program.
_NEGLIGIBLE = 1e-10
_ROUNDINGS = 1e4  # A ray's objective must exceed this many rounding errors.
_EXACT = 100  # A sum within this many rounding errors of its terms is zero.


class Sums(NamedTuple):
    """The columns of `Conditions.sums`. Each `scaled_` norm is in the equilibrated units."""

    objective: Any
    objective_terms: Any
    complementarity: Any
    primal_effect: Any  # of the primal residual on the objective
    dual_effect: Any
    primal_residual: Any
    dual_residual: Any
    primal_size: Any  # of Ax
    primal_terms: Any
    dual_size: Any  # of Aᵀy and Qx
    dual_terms: Any
    scaled_primal_residual: Any
    scaled_dual_residual: Any
    scaled_primal_size: Any
    scaled_dual_size: Any
    scaled_x: Any
    scaled_y: Any


class Ray(NamedTuple):
    """A direction that may prove that there is no solution. Its test waits for no device."""

    infeasible: bool  # Whether it is one of y, or else of x.
    direction: Tensor
    verdicts: Tensor  # whether it holds in norm, and whether it is near enough for `is_exact`
    is_exact: Callable[[], Tensor]

    def certificate(self, verdicts: np.ndarray) -> InfeasibilityCertificate | None:
        """Decide, once the verdicts are on the host."""
        holds, is_near = verdicts
        if not (holds or (is_near and self.is_exact())):
            return None
        return InfeasibilityCertificate(
            self.infeasible, self.direction / self.direction.abs().max()
        )


class Conditions:
    """A program's data as tensors on its device, and the tests that use them."""

    def __init__(self, program: Problem, model: ProgramData, units: Units) -> None:
        def tensor(*parts: np.ndarray) -> Tensor:
            return torch.tensor(np.concatenate(parts), dtype=program.dtype, device=program.device)

        self._program, self._matrix = program, model.A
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
        self._q_diagonal = None if model.Q is None else tensor(np.abs(model.Q.diagonal()))
        self._rounding = _ROUNDINGS * torch.finfo(program.dtype).eps

    def sums(self, point: Point) -> Tensor:
        (x, y), n, unit = point, self._n, self._unit
        # The dual residual is compared with Aᵀy and Qx, and not with c: one large penalty on a
        # variable at its bound would make every residual look small.
        gradient = dual_size = self._A.adjoint(y)
        mean_cost = self._c
        if self._f2 is not None:
            Qx = self._f2.gradient(x)
            gradient, dual_size = gradient + Qx, gradient.abs() + Qx.abs()
            mean_cost = self._c + Qx / 2
        values = self._values(x)
        multipliers = torch.cat([-self._c - gradient, y])
        nearest = values.clamp(self._lower, self._upper)
        primal_residual, scaled_values = values - nearest, nearest / unit
        distance, near = self._distances(values, multipliers, vector_norm(scaled_values))
        dual_residual = multipliers.masked_fill(near, 0)
        vectors = (
            primal_residual,
            dual_residual,
            nearest[n:],
            self._column_norms * x,
            dual_size,
            self._row_norms * y,
            primal_residual / unit,
            dual_residual * unit,
            scaled_values[n:],
            dual_size * unit[:n],
            scaled_values[:n],
            y * unit[n:],
        )
        products = (
            mean_cost @ x,
            (self._c * x).abs().sum(),
            multipliers @ distance,
            multipliers @ primal_residual,
            dual_residual @ values,
        )
        return torch.stack([*products, *map(vector_norm, vectors)])

    def error(self, sums: Sums) -> np.ndarray:
        """Return the largest of the relative primal and dual residuals and the relative gap.

        The residuals must be small in the user's units, where solvers usually measure them, and in
        the equilibrated ones, where no row can hide behind a larger one. A residual's effect on
        the objective counts too, since the difference of the two objectives can conceal it.
        """
        s, small_x, small_y = sums, self._units.small_x, self._units.small_y
        primal = np.maximum(
            s.primal_residual / (1 + s.primal_size + _OF_TERMS * s.primal_terms),
            s.scaled_primal_residual
            / (s.scaled_primal_size + _OF_VARIABLES * (s.scaled_x + small_x)),
        )
        if not self._has_objective:
            return primal
        dual = np.maximum(
            s.dual_residual / (1 + s.dual_size + _OF_TERMS * s.dual_terms),
            s.scaled_dual_residual / (s.scaled_dual_size + _OF_VARIABLES * (s.scaled_y + small_y)),
        )
        gap = np.abs([s.complementarity - s.dual_effect, s.primal_effect, s.dual_effect]).max(0)
        small_objective = min(_OF_VARIABLES * small_x * small_y, 1.0)
        objective_size = np.abs(s.objective) + _OF_TERMS * s.objective_terms + small_objective
        return np.max([primal, dual, gap / objective_size], axis=0)

    def entrywise_error(self, point: Point) -> float:
        """Return the largest error of a row or a column, relative to its own size."""
        units, n, one = self._units, self._n, np.ones(1)
        scales = self._unit[:n] ** 2, self._unit[n:] ** -2
        weight = units.primal_weight * one
        steps = Steps(self._program._batch, 1 / weight, weight, *scales)
        small = Small(_OF_VARIABLES * units.small_x * one, _OF_VARIABLES * units.small_y * one)
        if not self._has_objective:
            point = point._replace(y=torch.zeros_like(point.y))
        return float(Entries(self._program, point, steps, small).error())

    def farkas_ray(self, direction: Tensor, x: Tensor) -> Ray:
        """Test whether multipliers of the rows near `direction` prove infeasibility.

        With m = (−Aᵀy, y), every x has ⟨m, v⟩ = 0, but within the box that product is negative.
        """
        n, unit = self._n, self._unit
        no_bound = torch.where(direction > 0, self._upper[n:], self._lower[n:]).isinf()
        y = direction.masked_fill(no_bound | _negligible(direction * unit[n:]), 0)
        multipliers = torch.cat([-self._A.adjoint(y), y])
        values = self._values(x)
        nearest = values.clamp(self._lower, self._upper)
        size = vector_norm(values / unit) + vector_norm(nearest / unit)
        distance, near = self._distances(values, multipliers, size)
        objective = -(multipliers * (values + distance)).masked_fill(~near, 0).sum()
        residual = multipliers.masked_fill(near, 0)

        def is_exact() -> Tensor:
            terms = torch.cat([self._terms(self._matrix.T, y), y.abs()])
            sizes = values.abs() + (values + distance).abs()
            return self._is_exact(objective, residual, terms, sizes)

        verdicts = self._verdicts(objective, residual * unit, multipliers * unit, size)
        return Ray(True, y, verdicts, is_exact)

    def unbounded_ray(self, direction: Tensor, y: Tensor) -> Ray:
        """Test whether the objective falls for ever along a ray near `direction`."""
        n, unit = self._n, self._unit
        ray = direction.masked_fill(self._blocked(direction) | _negligible(direction / unit[:n]), 0)
        values = self._values(ray)
        residual, objective = values.masked_fill(~self._blocked(values), 0), -self._c @ ray
        size = vector_norm(y * unit[n:]) + vector_norm(self._c * unit[:n])
        verdicts = self._verdicts(objective, residual / unit, values / unit, size)
        if self._f2 is not None and (diagonal := self._q_diagonal) is not None:
            squares = torch.where(diagonal > 0, self._f2.gradient(ray).square() / diagonal, 0)
            verdicts &= ~(squares.sum() > diagonal @ ray.square() / _MARGIN**2)

        def is_exact() -> Tensor:
            terms = torch.cat([ray.abs(), self._terms(self._matrix, ray)])
            return self._is_exact(objective, residual, terms, torch.cat([self._c, y]).abs())

        return Ray(False, ray, verdicts, is_exact)

    def _values(self, x: Tensor) -> Tensor:
        return torch.cat([x, self._A.apply(x)])

    def _distances(
        self, values: Tensor, multipliers: Tensor, size: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the signed distance to each multiplier's bound, if near, and which are near."""
        distance = torch.where(multipliers > 0, self._upper, self._lower) - values
        near = distance.abs() <= _FAR * size * self._unit
        return torch.where(near, distance, 0), near

    def _blocked(self, move: Tensor) -> Tensor:
        """Say where a move of x, or of all the values, heads for a bound."""
        size = len(move)
        return torch.where(move > 0, self._upper[:size], self._lower[:size]).abs() < math.inf

    def _verdicts(self, objective: Tensor, residual: Tensor, ray: Tensor, size: Tensor) -> Tensor:
        """A ray holds if its objective exceeds what its residual and rounding could explain."""
        missing, length = vector_norm(residual), vector_norm(ray)
        holds = objective > (_MARGIN * missing + self._rounding * length) * size
        return torch.stack([holds, (objective > 0) & (missing <= _NEGLIGIBLE * length)])

    def _is_exact(
        self, objective: Tensor, residual: Tensor, terms: Tensor, sizes: Tensor
    ) -> Tensor:
        """Say whether a ray holds, entry by entry, up to the rounding of that entry's terms.

        Unlike the norms, this is not spoilt by a huge entry that the ray does not touch.
        """
        exact = residual.abs() <= _EXACT * torch.finfo(terms.dtype).eps * terms
        return exact.all() & (objective > self._rounding * terms @ sizes)

    def _terms(self, matrix: Any, vector: Tensor) -> Tensor:
        return to_device(abs(matrix) @ np.abs(to_host(vector)), vector.device, vector.dtype)


def _negligible(ray: Tensor) -> Tensor:
    sizes = ray.abs()
    return sizes < _NEGLIGIBLE * sizes.max() if len(ray) else sizes > 0
