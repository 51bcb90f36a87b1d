"""The sums of a restoration's check, in plain torch."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpdhg._core import measures
from torchpdhg._core.state import Batch, Point, Steps
from torchpdhg._images.fidelities.poisson import LEAST_FIT
from torchpdhg._images.problem import ImageProblem
from torchpdhg._images.restoration.steps import (
    BlockScales,
)
from torchpdhg._tensors import Parameter, like, widest_dtype
from torchpdhg.functions import Function, Zero
from torchpdhg.functions._numerics import rounding


class TermSums(NamedTuple):
    """What a certificate needs of one term h(Ax), per sample."""

    value: Any
    conjugate: Any  # infinite if y is outside its domain, and NaN if Ax is
    coupling: Any  # ⟨y, Ax⟩
    residual: Any  # This and the next are as in `measures.kkt_sums`.
    Ax_size: Any
    y_size: Any  # ‖y‖², in the scaled variables


class Checked(NamedTuple):
    """The columns of a check's table."""

    objective: Any
    bound: Any
    g_gap: Any
    primal_residual: Any
    dual_residual: Any
    y_size: Any
    Ax_size: Any
    x_size: Any
    penalty: Any  # the regulariser's value

    def with_term(self, term: TermSums) -> "Checked":
        """Add one more block of g, whose Aᵀy is counted already."""
        return self._replace(
            objective=self.objective + term.value,
            bound=self.bound - term.conjugate,
            g_gap=self.g_gap + (term.value + term.conjugate - term.coupling),
            dual_residual=self.dual_residual + term.residual,
            y_size=self.y_size + term.y_size,
            Ax_size=self.Ax_size + term.Ax_size,
        )


@dataclass(frozen=True)
class PlainSums:
    """The oracle of the kernels' sums.

    Attributes:
        scales: Gives the factors of τ and of each block's σ.
        has_gap: f* is finite near −Aᵀy.
        is_dual_feasible: Even at it. Otherwise y is shrunk into the dual's domain for the bound.
    """

    problem: ImageProblem
    batch: Batch
    scales: Callable[[Steps], BlockScales]
    has_gap: bool
    is_dual_feasible: bool

    def table(self, point: Point, steps: Steps) -> Tensor:
        p, x, duals = self.problem, point.x, self.problem.duals(point.y)
        blocks = zip(
            p.terms, duals[p.is_split :], self.scales(steps).dual[p.is_split :], strict=True
        )
        terms = [
            self._term_sums(term.function, term.operator.apply(x), y, steps, scale)
            for term, y, scale in blocks
        ]
        if p.is_split:
            terms.append(self.data_sums(p.K.apply(p.variable.image(x)), duals[0], steps))
        return self._combine(point, steps, p.A.adjoint(point.y), terms)

    def _term_sums(
        self, h: Function, Ax: Tensor, y: Tensor, steps: Steps, scale: Parameter
    ) -> TermSums:
        value = self._total(h.terms(Ax))
        return TermSums(
            value=value,
            conjugate=self._total(h.conjugate_terms(y)) if h.has_conjugate else value * math.nan,
            coupling=self._total(y * Ax),
            residual=self._dual_residual(h, Ax, y, steps, scale),
            Ax_size=self._squared(Ax, scale),
            y_size=self._squared(y, 1 / scale),
        )

    def data_sums(self, fit: Tensor, y: Tensor, steps: Steps) -> TermSums:
        """Return the sums of the data block, where `fit` is Kx."""
        task, h, scale = self.problem.task, self.problem.data_term, self.scales(steps).dual[0]
        feasible, conjugate = fit, self._total(h.conjugate_terms(y))
        counted = like(task.data_weight, y) > 0
        if task.fidelity.takes_counts:  # Kx is positive only in the limit, or up to rounding.
            feasible = fit.clamp(min=LEAST_FIT * torch.finfo(fit.dtype).tiny)
            shortfall = self.batch.flatten((feasible - fit) * counted).amax(1)
            outside = shortfall > rounding(fit) * self.batch.flatten(fit).amax(1)
            conjugate = conjugate.masked_fill(outside, math.nan)
        return TermSums(
            value=self._total(h.terms(feasible)),
            conjugate=conjugate,
            coupling=self._total(y * fit),
            residual=self._dual_residual(h, fit, y, steps, scale),
            Ax_size=self._squared((fit - task.data) * counted, scale),
            y_size=self._squared(y, 1 / scale),
        )

    def _combine(self, point: Point, steps: Steps, ATy: Tensor, terms: list[TermSums]) -> Tensor:
        f = self.problem.f
        g = TermSums(*(sum(column[1:], column[0]) for column in zip(*terms, strict=True)))
        x, objective, move, conjugate = point.x, g.value, ATy, g.conjugate
        if not isinstance(f, Zero):
            tau, objective = steps.primal(x), objective + self._total(f.terms(x))
            move = (x - f.prox(_add_scaled(x, -tau, ATy), tau)).div_(tau)
        bound = torch.full_like(g.value, -math.inf)
        if self.has_gap and self.is_dual_feasible:
            bound = -self._total(f.conjugate_terms(-ATy)) - conjugate
        elif self.has_gap:
            shrunk = self._shrunk_dual(point, ATy)
            bound, conjugate = (part.masked_fill(g.conjugate.isnan(), math.nan) for part in shrunk)
        columns = Checked(
            objective,
            bound,
            g.value + conjugate - g.coupling,
            self._squared(move, self.scales(steps).primal),
            g.residual,
            g.y_size,
            g.Ax_size,
            self._squared(x, 1.0),
            reduce(torch.add, (term.value for term in terms[: len(self.problem.terms)])),
        )
        return torch.stack(columns, dim=1)

    def _shrunk_dual(self, point: Point, ATy: Tensor) -> tuple[Tensor, Tensor]:
        """Return the dual bound and g*(y), with y shrunk into the domain of g*."""
        g, (x, y) = self.problem.g, point
        excess = self.batch.flatten(g.dual_excess(y)).amax(1).nan_to_num(posinf=1.0).clamp(min=1)
        y, ATy = (part / self.batch.spread(excess, part) for part in (y, ATy))
        return measures.dual_value(self.problem, Point(x, y), ATy), self._total(
            g.conjugate_terms(y)
        )

    def _dual_residual(
        self, h: Function, Ax: Tensor, y: Tensor, steps: Steps, scale: Parameter
    ) -> Tensor:
        sigma = self.batch.spread(steps.sigma, y) * like(scale, y)
        move = (y - h.conjugate_prox(_add_scaled(y, sigma, Ax), sigma)).div_(sigma)
        return self._squared(move, scale)

    def _total(self, terms: Tensor) -> Tensor:
        """Sum each sample's terms: all in float64 for a proof, and else each row as it is."""
        by_rows = not self.has_gap and terms.ndim > len(self.batch.shape)
        return self.batch.sum(self._rows(terms).sum(-1, keepdim=True) if by_rows else terms)

    def _squared(self, vector: Tensor, scale: Parameter) -> Tensor:
        """Return the scaled ‖·‖² of each sample. It proves nothing, so it may be rough."""
        if isinstance(scale, Tensor):
            vector, scale = vector * scale.sqrt(), 1.0
        rows = torch.linalg.vector_norm(self._rows(vector), dim=-1, keepdim=True)
        return self.batch.sum(rows.to(widest_dtype(vector.device)).square()) * scale

    def _rows(self, values: Tensor) -> Tensor:
        """Complex data ends in pairs, and torch is many times slower on such short rows."""
        are_pairs = values.ndim > len(self.batch.shape) + 2 and values.shape[-1] == 2
        return values.flatten(-2) if are_pairs else values


def _add_scaled(x: Tensor, factor: Parameter, v: Tensor) -> Tensor:
    """Return x + factor·v, in one pass."""
    return torch.addcmul(x, factor, v) if isinstance(factor, Tensor) else x.add(v, alpha=factor)
