"""The start, the steps and the certificate of a restoration problem."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpdhg._core import measures
from torchpdhg._core.measures import Measures
from torchpdhg._core.problem import Problem
from torchpdhg._core.state import Point, Steps
from torchpdhg._core.structure import Accelerator, Structure, Tuning
from torchpdhg._images.factor import Factor, as_factor
from torchpdhg._images.restoration.flat import try_flat
from torchpdhg._images.restoration.parts import Parts
from torchpdhg._images.restoration.start import Guess, first_guess
from torchpdhg._images.restoration.steps import (
    BlockScales,
    ImageScale,
    block_scales,
    first_primal_weight,
    measure_scale,
    typical_pull,
)
from torchpdhg._tensors import Parameter, copy, like, value_range, widest_dtype, zeros
from torchpdhg.functions import L1, Function, Poisson, Zero
from torchpdhg.functions._numerics import rounding
from torchpdhg.operators._second_order import with_zero_field

_RELAXATION = 1.9
_ROUNDINGS = 4  # of x: a force that would move it less than this is not counted
_FLATTENING = 2.0  # A radius of this many times the data's pull may flatten an image.
_GAP_RATIO = 12.0  # f's share of the gap over g's, at the best steps


class TermSums(NamedTuple):
    """What a certificate needs of one term h(Ax), per sample."""

    value: Tensor
    conjugate: Tensor  # infinite if y is outside its domain, and NaN if Ax is
    coupling: Tensor  # ⟨y, Ax⟩
    residual: Tensor  # This and the next are as in `measures.kkt_sums`.
    drive: Tensor
    size: Tensor  # ‖y‖², in the scaled variables

    @classmethod
    def from_kernel(cls, table: np.ndarray, limit: float) -> "TermSums":
        """Read one row per sample. One more column exceeds `limit` if y is outside its domain."""
        value, conjugate, *others, excess = map(torch.from_numpy, table.T)
        return cls(value, conjugate.masked_fill(excess > limit, math.inf), *others)


class Restoration(Structure):
    """Proves a gap where x is confined to a box, and otherwise measures the KKT error.

    That error is the larger of two parts, neither of which depends on the image's scale or offset.
    Stationarity is the force left on x, beyond what rounding x explains, over ‖A‖·‖y‖. Consistency
    is how far y is from a subgradient of g at Ax.
    """

    check_cost = 5.0

    def __init__(self, problem: Problem, accelerate: Accelerator) -> None:
        super().__init__(problem, accelerate)
        self.parts = parts = Parts(problem)
        self.has_gap = (
            parts.box is not None
            and parts.second_order is None
            and all(
                math.isfinite(limit)
                for bound in (parts.box.lower, parts.box.upper)
                for limit in value_range(bound)
            )
        )

    @cached_property
    def radius(self) -> Factor:
        """The regulariser's weight; a map has one plane per channel."""
        dims, shape = self.parts.gradient.spatial_dims, self.parts.gradient.in_shape
        planes = (*self.batch.shape, *shape[:-dims], 1, *shape[-dims:])
        return as_factor(self.parts.norm.weight, planes, self.problem)

    def start(self) -> Point:
        p, parts, image = self.problem, self.parts, self._guess.image
        if parts.box is not None:
            image = parts.box.prox(image, 1.0)
        if parts.second_order:
            image = with_zero_field(image, parts.gradient.spatial_dims)
        start = Point(copy(image), zeros(p.dual_shape, p.dtype, p.device))
        radius = self.radius.scale
        due = radius > _FLATTENING * typical_pull(parts, self._image_scale.distance)
        if self.radius.map is None and due.any():
            with torch.no_grad():
                try_flat(parts, self.batch, start, radius, due)
        return start

    def tuning(self, precondition: bool) -> Tuning:
        parts = self.parts
        # Two ℓ1 terms make a linear program, where only restarts keep the iterates from circling.
        linear = isinstance(parts.data.function, L1) and isinstance(parts.norm, L1)
        return Tuning(
            "halpern" if linear else "pdhg",
            relaxation=_RELAXATION,
            primal_weight=first_primal_weight(
                parts, self._image_scale.distance, self.radius.typical()
            ),
            gap_ratio=_GAP_RATIO if self.has_gap and not parts.is_split else None,
            scaling=self._scales.as_scaling(self.problem, parts) if precondition else None,
        )

    def scales(self, steps: Steps) -> BlockScales:
        """Return the factors of τ and of each block's σ that `steps` has."""
        if steps.dual_scale is not None:
            return self._scales
        return BlockScales(1.0, 1.0, 1.0, self.problem.A.norm())

    def resolution(self) -> np.ndarray:
        return torch.finfo(self.problem.dtype).eps * np.maximum(self._image_scale.offset, 1.0)

    def sums(self, point: Point, steps: Steps) -> Tensor:
        parts, (x, y) = self.parts, point
        duals, (h, D), scale = parts.duals(y), parts.blocks[-1], self.scales(steps).regulariser
        image = D.apply(x)
        terms = [
            TermSums(
                value=self._total(h.terms(image)),
                conjugate=self._total(h.conjugate_terms(duals[-1])),
                coupling=self._total(duals[-1] * image),
                residual=self._dual_residual(h, image, duals[-1], steps, scale),
                drive=self._squared(image, scale),
                size=self._squared(duals[-1], 1 / scale),
            )
        ]
        if parts.is_split:
            terms.append(self.data_sums(parts.blocks[0].operator.apply(x), duals[0], steps))
        return self.combine(self.problem.f, x, steps, self.problem.A.adjoint(y), terms)

    def data_sums(self, fit: Tensor, y: Tensor, steps: Steps) -> TermSums:
        """Return the sums of the data block, where `fit` is Kx."""
        h, scale = self.parts.data.function, self.scales(steps).data
        feasible, conjugate, trusted = fit, self._total(h.conjugate_terms(y)), like(h.weight, y) > 0
        if isinstance(h, Poisson):  # Kx is positive only in the limit, or up to rounding.
            feasible = fit.clamp(min=torch.finfo(fit.dtype).tiny)
            shortfall = self.batch.flatten((feasible - fit) * trusted).amax(1)
            outside = shortfall > rounding(fit) * self.batch.flatten(fit).amax(1)
            conjugate = conjugate.masked_fill(outside, math.nan)
        return TermSums(
            value=self._total(h.terms(feasible)),
            conjugate=conjugate,
            coupling=self._total(y * fit),
            residual=self._dual_residual(h, fit, y, steps, scale),
            drive=self._squared((fit - h.offset) * trusted, scale),
            size=self._squared(y, 1 / scale),
        )

    def combine(
        self, f: Function, x: Tensor, steps: Steps, pull: Tensor, terms: list[TermSums]
    ) -> Tensor:
        """Make the table of `sums` from Aᵀy and the terms of g, which a kernel may have summed."""
        g = TermSums(*(sum(column[1:], column[0]) for column in zip(*terms, strict=True)))
        objective, move = g.value, pull
        if not isinstance(f, Zero):
            tau, objective = steps.primal(x), objective + self._total(f.terms(x))
            move = (x - f.prox(_add_scaled(x, -tau, pull), tau)).div_(tau)
        bound = torch.full_like(g.value, -math.inf)
        if self.has_gap:
            bound = -self._total(f.conjugate_terms(-pull)) - g.conjugate
        columns = (
            objective,
            bound,
            g.value + g.conjugate - g.coupling,
            self._squared(move, self.scales(steps).primal),
            g.residual,
            g.size,
            g.drive,
            self._squared(x, 1.0),
        )
        return torch.stack(columns, dim=1)

    def _dual_residual(
        self, h: Function, image: Tensor, y: Tensor, steps: Steps, scale: Parameter
    ) -> Tensor:
        sigma = self.batch.spread(steps.sigma, y) * like(scale, y)
        move = (y - h.conjugate_prox(_add_scaled(y, sigma, image), sigma)).div_(sigma)
        return self._squared(move, scale)

    def conclude(self, table: np.ndarray, point: Point, steps: Steps) -> Measures:
        objective, bound, slack, primal, dual, y_size, drive, x_size = table.T
        sizes = self.scales(steps).norm ** 2 * y_size, drive
        eps = torch.finfo(point.x.dtype).eps
        with np.errstate(all="ignore"):
            force = np.maximum(np.sqrt(primal) - _ROUNDINGS * eps * np.sqrt(x_size) / steps.tau, 0)
            stationarity = measures.kkt_error(steps, force**2, 0 * dual, *sizes)
            # Two measures of y ∈ ∂g(Ax). The second is in the objective's units, but may not exist.
            consistency = np.fmin(
                measures.kkt_error(steps, 0 * primal, dual, *sizes), np.abs(slack / objective)
            )
        residual = np.maximum(stationarity, consistency)
        # No term is negative, which is all that a y outside its domain leaves of the proof.
        trivial = 0.0 if self.has_gap else -math.inf
        bound = np.nan_to_num(bound, nan=-math.inf, neginf=trivial)
        # If the start fits the data at no cost, relative errors would compare rounding to rounding.
        solved = self._guess.is_flat & np.isfinite(objective)
        if solved.any():
            distance = self.batch.flatten(self.parts.image(point.x) - self._guess.image).abs()
            size = self.batch.flatten(self._guess.image).abs().amax(1)
            solved &= (distance.amax(1) <= rounding(size) * size).cpu().numpy()
            bound = np.where(solved, np.where(objective > 0, -math.inf, 0.0), bound)
            residual = np.where(solved, 0.0, residual)
        return Measures(objective, bound, residual, slack)

    @cached_property
    def _guess(self) -> Guess:
        with torch.no_grad():
            return first_guess(self.parts, self.batch)

    @cached_property
    def _image_scale(self) -> ImageScale:
        return measure_scale(self.parts, self.batch.flatten(self._guess.image))

    @cached_property
    def _scales(self) -> BlockScales:
        return block_scales(self.problem, self.parts)

    def _total(self, terms: Tensor) -> Tensor:
        """Sum each sample's terms: all in float64 for a proof, and else each row as it is."""
        return self.batch.sum(terms if self.has_gap else terms.sum(-1, keepdim=True))

    def _squared(self, vector: Tensor, scale: Parameter) -> Tensor:
        """Return the scaled ‖·‖² of each sample. It proves nothing, so it may be rough."""
        if isinstance(scale, Tensor):
            vector, scale = vector * scale.sqrt(), 1.0
        rows = torch.linalg.vector_norm(vector, dim=-1, keepdim=True)
        return self.batch.sum(rows.to(widest_dtype(vector.device)).square()) * scale


def _add_scaled(x: Tensor, factor: Parameter, v: Tensor) -> Tensor:
    """Return x + factor·v, in one pass."""
    return torch.addcmul(x, factor, v) if isinstance(factor, Tensor) else x.add(v, alpha=factor)
