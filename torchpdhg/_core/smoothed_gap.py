"""The smoothed gap of Tran-Dinh, Fercoq and Cevher."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpdhg._core.problem import Problem, as_variable
from torchpdhg._core.state import Batch, Point, Steps
from torchpdhg._tensors import Parameter
from torchpdhg.functions import Conjugate, Function
from torchpdhg.functions._numerics import rounding, vanishing_step


@torch.no_grad()
def smoothed_gap(
    problem: Problem,
    x: Any,
    y: Any,
    *,
    beta: float | tuple[float, float],
    center: tuple[Any, Any] | None = None,
    tau: float = 1.0,
    sigma: float = 1.0,
) -> Tensor:
    """G_β(z; ż) = sup_{x', y'} L(x, y') − L(x', y) − β_x/(2τ)·‖x' − ẋ‖² − β_y/(2σ)·‖y' − ẏ‖².

    β = 0 gives the duality gap and β = ∞ gives L(x, ẏ) − L(ẋ, y). Centred at z or at a saddle
    point, and with finite β, it is non-negative and zero only at saddle points.

    The value is exact if f2 and g2 are absent or are quadratics with one weight. Otherwise they
    are replaced by their strong-convexity bounds at z, which gives an upper bound on G_β. For a
    positive, finite β and elementwise functions it stays accurate far below the objective's
    rounding error.

    Args:
        problem: Its g must have a conjugate, and so must its f for β_x = 0.
        x: The primal point, of shape `problem.primal_shape`.
        y: The dual point, of shape `problem.dual_shape`.
        beta: (β_x, β_y), or one number for both; each is in [0, ∞].
        center: (ẋ, ẏ). By default it is (x, y), which gives the self-centred gap.
        tau: The primal step, which defines the norm.
        sigma: The dual step, likewise.

    Returns:
        One float64 value per sample.

    Example:
        >>> from torchpdhg.functions import Equality, SquaredL2
        >>> toy = Problem(SquaredL2(), Equality(2.0), torch.ones(1, 1))
        >>> smoothed_gap(toy, [2.0], [-2.0], beta=1.0), smoothed_gap(toy, [1.0], [-1.0], beta=1.0)
        (tensor(0., dtype=torch.float64), tensor(0.5000, dtype=torch.float64))
    """
    beta_x, beta_y = as_beta(beta)
    if not (0 < tau < math.inf and 0 < sigma < math.inf):
        raise ValueError(f"the steps must be positive and finite, but {tau=} and {sigma=}")
    _require_conjugate(problem)
    if beta_x == 0 and not problem.f.has_conjugate:
        raise TypeError(
            "with β_x = 0 the smoothed gap needs the conjugate of f; raise beta above 0"
        )
    point = as_point(problem, x, y)
    middle = point if center is None else as_point(problem, *center)
    primal, dual = _sides(problem, point)
    gap = primal.gap(beta_x / float(tau), middle.x) + dual.gap(beta_y / float(sigma), middle.y)
    samples = problem._sample_shape
    return gap.reshape(math.prod(samples), -1).sum(1).reshape(samples)


def as_beta(beta: Any) -> tuple[float, float]:
    """Check a smoothing parameter, and return it as (β_x, β_y)."""
    values = np.asarray(beta, dtype=float)
    if values.shape not in ((), (2,)) or not (values >= 0).all():
        raise ValueError(f"beta must be a number or a pair of numbers in [0, inf], not {beta!r}")
    beta_x, beta_y = np.broadcast_to(values, 2).tolist()
    return beta_x, beta_y


def self_centred_gap(problem: Problem, point: Point, steps: Steps, beta: np.ndarray) -> Tensor:
    """Return G_β(z; z) for a positive, finite β per sample, in the norm of the given steps."""
    primal, dual = _sides(problem, point)
    (x, y), spread = point, steps.batch.spread
    return primal.proximal_gap(spread(beta, x) / steps.primal(x), x) + dual.proximal_gap(
        spread(beta, y) / steps.dual(y), y
    )


def stopping_gap(problem: Problem, point: Point, steps: Steps) -> Tensor:
    """Return G_β(z; z) with each side smoothed by the infeasibility that makes it infinite.

    So β_x is the distance from −Aᵀy to the domain of f*, and β_y that from Ax to the domain of g.
    The paper writes β = (0, δ), but with β_x = 0 any dual infeasibility δ makes G_β infinite.
    """
    _require_conjugate(problem)
    primal, dual = _sides(problem, point)
    return primal.least_smoothed(steps.primal(point.x)) + dual.least_smoothed(steps.dual(point.y))


def _require_conjugate(problem: Problem) -> None:
    if not problem.g.has_conjugate:
        raise TypeError(
            "the smoothed gap needs the conjugate of g; define `conjugate`, or use the KKT error"
        )


def as_point(problem: Problem, x: Any, y: Any) -> Point:
    return Point(
        as_variable(problem, x, "x", problem.primal_shape),
        as_variable(problem, y, "y", problem.dual_shape),
    )


@dataclass(frozen=True)
class _Side:
    """Half of the gap: sup_u φ(z) − φ(u) − κ/2·‖u − ż‖², with φ = h + smooth + ⟨coupling, ·⟩."""

    batch: Batch
    h: Function
    smooth: Function | None
    z: Tensor
    coupling: Tensor
    has_value: bool = True

    @cached_property
    def slope(self) -> Tensor:
        return (
            self.coupling if self.smooth is None else self.coupling + self.smooth.gradient(self.z)
        )

    @property
    def curvature(self) -> float:
        return 0.0 if self.smooth is None else self.smooth.strong_convexity

    def gap(self, kappa: float, centre: Tensor) -> Tensor:
        if kappa == math.inf:
            return self._decrease(centre)
        if kappa + self.curvature == 0:
            return self._unsmoothed()
        z, total = self.z, self.batch.sum
        # The sum over the move cancels terms of the first size, and φ's values of the second.
        far = total(kappa * (centre * (z - centre)).abs()) > (
            total(self.h.terms(z).abs()) + total((self.slope * z).abs())
        )
        best = self._maximiser(kappa, centre)[0]
        quadratic = self.curvature * (best - z).square() + kappa * (best - centre).square()
        direct = total(self.h.terms(z) - self.h.terms(best)) + total(
            self.slope * (z - best) - quadratic / 2
        )
        return torch.where(far, direct, self.proximal_gap(kappa, centre))

    def proximal_gap(self, kappa: Parameter, centre: Tensor) -> Tensor:
        """Sum the gap from the move to the maximiser; a difference of Lagrangians drowns it."""
        z, total = self.z, self.batch.sum
        best, subgradient = self._maximiser(kappa, centre)
        modulus = kappa + self.curvature
        gap = total(modulus / 2 * (z - best).square() - kappa / 2 * (z - centre).square())
        if not self.has_value:
            return gap  # A lower bound that is still zero only at saddle points.
        return gap + self._bregman(best, subgradient)

    def least_smoothed(self, step: Parameter) -> Tensor:
        if self.curvature:
            return self.proximal_gap(0.0, self.z)
        wanted = -self.slope
        if not self.h.has_conjugate:
            # The domain of h* is unknown, but the optimality residual bounds the distance to it.
            move = self.z - self.h.prox(self.z + step * wanted, step)
            return self._smoothed_by(move / step, step)
        nearest = self.h.conjugate_prox(wanted, vanishing_step(wanted))
        plain = self._unsmoothed()
        return torch.where(plain < math.inf, plain, self._smoothed_by(wanted - nearest, step))

    def _smoothed_by(self, violation: Tensor, step: Parameter) -> Tensor:
        beta = self.batch.sum(violation.square()).sqrt().clamp(min=torch.finfo(self.z.dtype).eps)
        return self.proximal_gap(self.batch.spread(beta, self.z) / step, self.z)

    def _maximiser(self, kappa: Parameter, centre: Tensor) -> tuple[Tensor, Tensor]:
        """Return the u that attains the supremum, and a subgradient of h there."""
        modulus = kappa + self.curvature
        target = self.z + (kappa * (centre - self.z) - self.slope) / modulus
        best = self.h.prox(target, 1 / modulus)
        return best, modulus * (target - best)

    def _bregman(self, base: Tensor, subgradient: Tensor) -> Tensor:
        """Return h(z) − h(base) − ⟨subgradient, z − base⟩ of each sample."""
        h, z, total = self.h, self.z, self.batch.sum
        if h.elementwise:
            return total(h.bregman(z, base, subgradient))
        # Terms may be shares of a group's value, so only their sum can be told from rounding.
        at_base, move = h.terms(base), z - base
        distance = total(h.terms(z) - at_base) - total(subgradient * move)
        size = (total(at_base.square()) + total((subgradient * base).square())).sqrt()
        curved = h.strong_convexity / 2 * total(move.square())
        return torch.where(distance - curved > rounding(z) * size, distance, curved)

    def _unsmoothed(self) -> Tensor:
        """Return the gap of Fenchel and Young, which only rounding could make negative."""
        h, z, slope = self.h, self.z, self.slope
        parts = h.terms(z), h.conjugate_terms(-slope), slope * z
        return torch.stack([self.batch.sum(part) for part in parts]).sum(0).clamp(min=0)

    def _decrease(self, u: Tensor) -> Tensor:
        """Return φ(z) − φ(u), which is infinite if φ(z) is."""
        total = self.batch.sum
        decrease = total(self.coupling * (self.z - u))
        for h in self.h, self.smooth:
            if h is not None:
                here = h.terms(self.z)
                decrease += total(torch.where(here == math.inf, here, here - h.terms(u)))
        return decrease


def _sides(problem: Problem, point: Point) -> tuple[_Side, _Side]:
    (x, y), batch, g = point, problem._batch, problem.g
    g2 = None if problem.g2 is None else Conjugate(problem.g2)
    return (
        _Side(batch, problem.f, problem.f2, x, problem.A.adjoint(y)),
        _Side(batch, Conjugate(g), g2, y, -problem.A.apply(x), has_value=g.has_conjugate),
    )
