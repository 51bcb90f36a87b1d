"""The optimality conditions of each row and each column, on that row's or column's own scale.

In a norm, one large entry hides the errors of all the others, and a residual that is measured with
the solver's steps vanishes when a step is far too long or too short. So each entry here takes a
prox step of its own: the size of its variable over the size of the terms in its condition. This
costs about five iterations, so it is done only once the norms have passed.
"""

import math
from collections.abc import Callable
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpdhg._core.primal_weight import is_built_in
from torchpdhg._core.problem import Problem
from torchpdhg._core.state import Point, Steps
from torchpdhg._tensors import Parameter, like, to_device, to_host
from torchpdhg.functions import Function
from torchpdhg.functions._numerics import ratio, rounding, vanishing_step

_PROBES = 4  # products that estimate the size of a row's terms, mostly to within a factor of two
_NUDGE = 1e-2  # of x: far enough to read the terms of ∇f2 in float32, and near enough to be local
# How far a step may be from the solver's. A user's prox may fail at steps as extreme as the first.
_REACH, _REACH_OF_CUSTOM = 1e12, 1e4


class Small(NamedTuple):
    """The size below which an entry of the scaled x or y counts as zero, per sample.

    It stands in where all the terms of a row or a column vanish at the solution.
    """

    x: np.ndarray
    y: np.ndarray
    most: float = math.inf  # what may stand in for a row or a column, in the user's units


class ProxStep(NamedTuple):
    """Where a prox step leads from x or from Ax, and how far that is on each entry's scale."""

    end: Tensor
    step: Parameter
    errors: Tensor


class Entries:
    """The columns and the rows of a problem at one point.

    Attributes:
        Ax, ATy: The two products.
        slope: Aᵀy + ∇f2(x), which a subgradient of f must cancel.
        smoothing: ∇g2*(y), the part of Ax that g2 takes.
        row_sizes: The size of the terms that each entry of Ax is summed from.
    """

    def __init__(self, problem: Problem, point: Point, steps: Steps, small: Small) -> None:
        (x, y), A, batch = point, problem.A, steps.batch
        self._problem, self._point, self._steps = problem, point, steps
        self.Ax, self.ATy = A.apply(x), A.adjoint(y)
        self._gradient, self._gradient_sizes = self._smooth_part()
        self.slope, self.smoothing = self.ATy + self._gradient, self._smoothing(y)

        def unscaled(size: np.ndarray, scale: Tensor | None, power: float, v: Tensor) -> Tensor:
            spread = torch.zeros_like(v) + batch.spread(size, v)
            return spread if scale is None else spread * like(scale, v) ** power

        t, s, norm = steps.primal_scale, steps.dual_scale, (steps.tau * steps.sigma) ** -0.5
        self._x_sizes = x.abs() + unscaled(small.x, t, 0.5, x)
        self._y_sizes = y.abs() + unscaled(small.y, s, 0.5, y)
        least_row = unscaled(norm * small.x, s, -0.5, y).clamp(max=small.most)
        least_column = unscaled(norm * small.y, t, -0.5, x).clamp(max=small.most)
        self.row_sizes = self._terms(A.apply, x).maximum(self.Ax.abs()) + least_row
        self._column_sizes = self._terms(A.adjoint, y).maximum(self.ATy.abs()) + least_column

    def error(self, leniency: float = 1.0) -> Tensor:
        """Return each sample's largest error; those of optimality are divided by `leniency`."""
        optimality = self.largest(self.columns.errors, self.rows.errors)
        return self.largest(self.violations).maximum(optimality / leniency)

    def largest(self, *errors: Tensor) -> Tensor:
        batch = self._steps.batch
        none = self.Ax.new_zeros(batch.size, 1)
        return torch.cat([none, *map(batch.flatten, errors)], dim=1).amax(1)

    @cached_property
    def columns(self) -> ProxStep:
        return self._from_x(self.slope, self._column_sizes + self._gradient_sizes)

    @cached_property
    def rows(self) -> ProxStep:
        return self._from_Ax(self.Ax - self.smoothing, self._point.y, self._y_sizes)

    @cached_property
    def violations(self) -> Tensor:
        """How far each row is from the domain of g, relative to the bound that it misses.

        Large terms that cancel could hide a violation, so above one they count only with a share,
        which is as small as the precision leaves room for. However large they are, they excuse at
        most √tol of a bound that is not zero.
        """
        Ax, sizes = self.Ax, self.row_sizes
        nearest, share = self._nearest(Ax), torch.finfo(Ax.dtype).eps ** 0.2
        excess = (Ax - nearest).abs() - rounding(Ax) * sizes
        error = ratio(excess, nearest.abs() + share * sizes + sizes.clamp(max=1))
        return error.maximum(_gross(Ax, nearest))

    def doubts(self) -> Tensor:
        """Return by how much rounding alone could hide a miss of each bound that is not zero."""
        Ax, noise = self.Ax, rounding(self.Ax) * self.row_sizes
        return torch.maximum(*(_gross(v, self._nearest(v)) for v in (Ax - noise, Ax + noise)))

    def uncoupled(self) -> tuple[ProxStep, ProxStep]:
        """Return the steps to the minima of f + f2 and of g □ g2, each taken alone."""
        zero = torch.zeros_like(self._point.y)
        return (
            self._from_x(self._gradient, self._gradient_sizes),
            self._from_Ax(self.Ax - self._smoothing(zero), zero, zero),
        )

    def _nearest(self, v: Tensor) -> Tensor:
        """Project onto the domain of g □ g2."""
        return self._problem.g.prox(v, vanishing_step(v)) if self._problem.g2 is None else v

    def _from_x(self, slope: Tensor, slope_sizes: Tensor) -> ProxStep:
        x, tau = self._point.x, self._steps.primal(self._point.x)
        return self._step(self._problem.f, x, self._x_sizes, slope, slope_sizes, tau)

    def _from_Ax(self, v: Tensor, y: Tensor, y_sizes: Tensor) -> ProxStep:
        sizes = self.row_sizes + self.smoothing.abs()
        return self._step(self._problem.g, v, sizes, -y, y_sizes, 1 / self._steps.dual(y))

    def _step(
        self,
        h: Function,
        v: Tensor,
        sizes: Tensor,
        slope: Tensor,
        slope_sizes: Tensor,
        usual: Parameter,
    ) -> ProxStep:
        """Test that −slope is a subgradient of h at v: then a prox step leaves v where it is."""
        batch, moves = self._steps.batch, usual * slope_sizes
        reach = _REACH if is_built_in(h) else _REACH_OF_CUSTOM
        factor: Parameter
        if h.elementwise:
            factor = ratio(sizes, moves).clamp(1 / reach, reach)
        else:
            overall = ratio(batch.sum(sizes), batch.sum(moves)).clamp(1 / reach, reach)
            factor = batch.spread(to_host(overall), v)
        step = usual * factor
        end = h.prox(v - step * slope, step)
        return ProxStep(end, step, ratio((v - end).abs(), sizes.maximum(step * slope_sizes)))

    def _smooth_part(self) -> tuple[Tensor, Tensor]:
        """Return ∇f2(x), and the size of its terms."""
        x, f2 = self._point.x, self._problem.f2
        if f2 is None:
            return torch.zeros_like(x), torch.zeros_like(x)
        gradient = f2.gradient(x)
        terms = self._terms(lambda v: (f2.gradient(x + _NUDGE * v) - gradient) / _NUDGE, x)
        return gradient, terms.nan_to_num(0.0, 0.0).maximum(gradient.abs())

    def _smoothing(self, y: Tensor) -> Tensor:
        g2 = self._problem.g2
        return torch.zeros_like(y) if g2 is None else g2.conjugate_gradient(y)

    def _terms(self, product: Callable[[Tensor], Tensor], v: Tensor) -> Tensor:
        """Estimate the 2-norm of the terms in each entry of a product, from the product alone.

        With random weights on v the terms no longer cancel. All samples get the same weights.
        """
        shape, rng = v.shape[len(self._steps.batch.shape) :], np.random.default_rng(0)
        weights = (2 * rng.random(shape, np.float32) - 1 for _ in range(_PROBES))
        products = (product(v * to_device(each, v.device, v.dtype)) for each in weights)
        return reduce(torch.hypot, products) * math.sqrt(3 / _PROBES)  # A weight's variance is 1/3.


def _gross(v: Tensor, nearest: Tensor) -> Tensor:
    """Return the squared miss of a bound that is not zero, relative to that bound plus one."""
    return nearest.abs().sign() * ((v - nearest) / (nearest.abs() + 1)) ** 2
