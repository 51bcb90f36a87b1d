"""What stops a problem of which nothing is known but its parts."""

import math

import numpy as np
import torch
from torch import Tensor

from torchpdhg._core.entrywise import Entries, ProxStep, Small
from torchpdhg._core.measures import Measures, coupled_value
from torchpdhg._core.problem import Problem
from torchpdhg._core.state import Point, Steps
from torchpdhg._core.structure import Accelerator, Goal, Structure
from torchpdhg._tensors import to_host

# An entry counts as zero below this share of the typical one. A smaller share lets less hide behind
# a large entry, and takes longer where all the terms of a row vanish.
_SMALL = 1e-3
# The worst of many entries lags the norm by about this factor. Without it a solve takes up to ten
# times as long, for the same objective. Constraints get no such leniency.
_LENIENCY = 30.0
_ROUNDINGS = 100  # A relative error of fewer machine epsilons is as good as zero.


class GeneralStructure(Structure):
    """Stops on the gap where that is finite, and else on a KKT error that no entry can hide in.

    An optimum of zero has no relative error. There the objective must vanish to tol² of its terms,
    since at tol alone a small optimum would be taken for zero.
    """

    def __init__(self, problem: Problem, accelerate: Accelerator) -> None:
        super().__init__(problem, accelerate)
        self._largest = np.zeros((2, self.batch.size))  # ‖Ax‖ and ‖Aᵀy‖ so far, scaled
        self._rounding = _ROUNDINGS * torch.finfo(problem.dtype).eps

    def conclude(self, table: np.ndarray, point: Point, steps: Steps) -> Measures:
        *_, primal_size, dual_size = table.T
        self._largest = np.fmax(self._largest, np.sqrt([dual_size, primal_size]))
        return super().conclude(table, point, steps)

    def prove(self, measures: Measures, point: Point, steps: Steps, goal: Goal) -> Measures:
        gap = measures.gap
        proven = (gap <= goal.tol) & (goal.tol > 0)
        due = goal.active & ~proven & (measures.residual <= goal.kkt_tol) & (goal.kkt_tol > 0)
        if not due.any():
            return measures
        error, to_zero = self._errors(point, steps)
        residual = np.where(due, np.fmax(measures.residual, error), measures.residual)
        # The gap cannot close if the optimum is zero, or if a "big M" magnifies the rounding of y.
        hopeless = (to_zero <= goal.tol) | ((gap >= 1) & (self._root(residual) <= goal.tol))
        bound = np.where(due & hopeless & (goal.tol > 0), -math.inf, measures.bound)
        return measures._replace(bound=bound, residual=residual)

    def error(self, measures: Measures, tol: float, first_objective: np.ndarray) -> np.ndarray:
        return np.where(np.isinf(measures.gap), measures.residual, measures.gap)

    def _errors(self, point: Point, steps: Steps) -> tuple[np.ndarray, np.ndarray]:
        """Return the KKT error, and the error if the optimum is taken to be zero or trivial."""
        entries = Entries(self.problem, point, steps, self._small(point, steps))
        (x, y), columns, rows, total = point, entries.columns, entries.rows, self.batch.sum
        objective = self._f_value(x) + coupled_value(self.problem, entries.Ax, y)[0]

        # What the two prox steps gain on the Lagrangian is the gap within their reach. Beyond it,
        # each residual is charged as if its variable were off by its own size.
        row_residual = entries.Ax - entries.smoothing - rows.end
        reached = self._value(x, columns, rows, y) + total(y * row_residual)
        gain = objective - reached + total(entries.slope * (x - columns.end))
        effects = (x - columns.end) / columns.step * x, row_residual * y
        gap = gain.abs() + sum(total(e).abs() + total(e.to(gain) ** 2).sqrt() for e in effects)
        terms = total(y.abs() * entries.row_sizes) + total((entries.slope * x).abs())

        alone = entries.uncoupled()
        distance = entries.largest(*(side.errors for side in alone), entries.violations)
        lowest = self._value(alone[0].end, *alone, torch.zeros_like(y))
        doubt = entries.largest(entries.doubts())  # In float32, Ax itself may be mostly rounding.
        entrywise, distance = entries.error(_LENIENCY).maximum(doubt), distance.maximum(doubt)
        table = [entrywise, objective, gap, terms, distance, lowest]
        return self._combine(*to_host(torch.stack([c.to(objective) for c in table])).astype(float))

    def _combine(self, *columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        entrywise, objective, gap, terms, distance, lowest = columns
        with np.errstate(all="ignore"):
            relative = np.maximum(entrywise, np.where(gap == 0, 0, gap / np.abs(objective)))
            cancelled = np.maximum(entrywise, self._root((gap + np.abs(objective)) / terms))
        # Where x and Ax each minimise their own function, y = 0 proves them optimal.
        trivial = np.maximum(distance, np.where(objective <= lowest, 0, self._root(distance)))
        to_zero = np.fmin(cancelled, trivial)
        return np.nan_to_num(np.fmin(relative, to_zero), nan=math.inf, posinf=math.inf), to_zero

    def _root(self, error: np.ndarray) -> np.ndarray:
        """Return what is at most `tol` once the error is down to tol², or to rounding."""
        return np.sqrt(np.maximum(error - self._rounding, 0))

    def _small(self, point: Point, steps: Steps) -> Small:
        # If all of x or y tends to zero, its earlier size is the only one that there is.
        now = np.sqrt(to_host(torch.stack(steps.squared_lengths(point))).astype(float))
        lengths = now + _SMALL * self._largest * np.sqrt(steps.tau * steps.sigma)
        counts = np.array([[max(part.numel() // self.batch.size, 1)] for part in point])
        x, y = _SMALL * lengths / np.sqrt(counts)
        # One huge entry sets these sizes, but must not make a row of size one count as zero.
        return Small(x, y, most=1.0)

    def _f_value(self, x: Tensor) -> Tensor:
        f, f2, total = self.problem.f, self.problem.f2, self.batch.sum
        return total(f.terms(x)) + (0 if f2 is None else total(f2.terms(x)))

    def _value(self, x: Tensor, columns: ProxStep, rows: ProxStep, y: Tensor) -> Tensor:
        """Return the objective with f and g at the ends of the steps, f2 at x, and g2 at y."""
        p, total = self.problem, self.batch.sum
        value = total(p.f.terms(columns.end)) + total(p.g.terms(rows.end))
        if p.f2 is not None:
            value = value + total(p.f2.terms(x))
        if p.g2 is not None:
            value = value + total(p.g2.terms(p.g2.conjugate_gradient(y)))
        return value
