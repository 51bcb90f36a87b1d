"""The smoothed gap of Tran-Dinh, Fercoq and Cevher."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpdhg._saddle.problem import Problem, as_variable
from torchpdhg._saddle.state import Batch, Point, Steps
from torchpdhg._tensors import Parameter
from torchpdhg.functions import Conjugate, Function
from torchpdhg.functions._base import vanishing_step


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
    are replaced by their strong-convexity bounds at z, which gives an upper bound on G_β.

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
    betas = np.broadcast_to(np.asarray(beta, dtype=float), 2).tolist()
    if not (min(betas) >= 0 and sum(betas) >= 0 and 0 < tau < math.inf and 0 < sigma < math.inf):
        raise ValueError(
            f"beta must be at least 0 and the steps positive: {beta=}, {tau=}, {sigma=}"
        )
    if not problem.g.has_conjugate:
        raise TypeError("the smoothed gap needs the conjugate of g; define `conjugate`")
    point = _as_point(problem, x, y)
    middle = point if center is None else _as_point(problem, *center)
    primal, dual = _sides(problem, point)
    gap = primal.gap(betas[0] / tau, middle.x) + dual.gap(betas[1] / sigma, middle.y)
    samples = problem._sample_shape
    return gap.reshape(math.prod(samples), -1).sum(1).reshape(samples)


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
    """
    primal, dual = _sides(problem, point)
    return primal.least_smoothed(steps.primal(point.x)) + dual.least_smoothed(steps.dual(point.y))


def _as_point(problem: Problem, x: Any, y: Any) -> Point:
    return Point(
        as_variable(problem, x, "x", problem.primal_shape),
        as_variable(problem, y, "y", problem.dual_shape),
    )


@dataclass(frozen=True)
class _Side:
    """One half of the gap: sup_u φ(z) − φ(u) − κ/2·‖u − ż‖², with φ = h + smooth + ⟨pull, ·⟩."""

    batch: Batch
    h: Function
    smooth: Function | None
    z: Tensor
    pull: Tensor
    has_value: bool = True

    @property
    def slope(self) -> Tensor:
        return self.pull if self.smooth is None else self.pull + self.smooth.gradient(self.z)

    @property
    def curvature(self) -> float:
        return 0.0 if self.smooth is None else self.smooth.strong_convexity

    def gap(self, kappa: float, centre: Tensor) -> Tensor:
        total = self.batch.sum
        if kappa == math.inf:
            parts = [h for h in (self.h, self.smooth) if h is not None]
            linear = total(self.pull * (self.z - centre))
            return sum((total(h.terms(self.z) - h.terms(centre)) for h in parts), linear)
        if kappa + self.curvature > 0:
            return self.proximal_gap(kappa, centre)
        slope = self.slope
        return (
            total(self.h.terms(self.z))
            + total(self.h.conjugate_terms(-slope))
            + total(slope * self.z)
        )

    def proximal_gap(self, kappa: Parameter, centre: Tensor) -> Tensor:
        """Sum the gap from the move to the maximiser; a difference of Lagrangians drowns it."""
        z, mu, total = self.z, self.curvature, self.batch.sum
        stiffness = kappa + mu
        target = z + (kappa * (centre - z) - self.slope) / stiffness
        best = self.h.prox(target, 1 / stiffness)
        gap = total(stiffness / 2 * (z - best).square() - kappa / 2 * (z - centre).square())
        if not self.has_value:
            return gap  # A lower bound that is still zero only at saddle points.
        return gap + total(self.h.bregman(z, best, stiffness * (target - best)))

    def least_smoothed(self, step: Parameter) -> Tensor:
        wanted = -self.slope
        nearest = self.h.conjugate_prox(wanted, vanishing_step(wanted))
        beta = self.batch.sum((wanted - nearest).square()).sqrt()
        plain = self.gap(0.0, self.z)
        smoothing = self.batch.spread(beta.clamp(min=torch.finfo(self.z.dtype).eps), self.z)
        return torch.where(plain < math.inf, plain, self.proximal_gap(smoothing / step, self.z))


def _sides(problem: Problem, point: Point) -> tuple[_Side, _Side]:
    (x, y), batch, g = point, problem._batch, problem.g
    g2 = None if problem.g2 is None else Conjugate(problem.g2)
    return (
        _Side(batch, problem.f, problem.f2, x, problem.A.adjoint(y)),
        _Side(batch, Conjugate(g), g2, y, -problem.A.apply(x), has_value=g.has_conjugate),
    )
