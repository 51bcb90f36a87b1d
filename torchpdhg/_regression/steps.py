"""What the solver's loop is told about a regression task: its steps and its certificate."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpdhg import _sparse
from torchpdhg._core.measures import Measures, kkt_error, relative_gap
from torchpdhg._core.problem import Problem
from torchpdhg._core.scaling import Scaling
from torchpdhg._core.state import Point, Steps
from torchpdhg._core.structure import Structure, Tuning
from torchpdhg._regression.arrays import host_vector
from torchpdhg._regression.certificate import Assessment, Certificate
from torchpdhg._regression.task import RegressionTask
from torchpdhg._tensors import computable
from torchpdhg.operators._norm import bracket_eigenvalue

# How far ‖A‖² may be overstated. A smooth fit may end too soon to repay a sharper bound.
_SMOOTH_NORM_ERROR, _NONSMOOTH_NORM_ERROR = 0.3, 0.04
# Tightening a bound costs tens of products. So it waits for the first gap, and then for the gap to
# fall by the second factor, or for enough checks that each raise the limit by the third.
_FIRST_PROOF, _PROOF_EVERY, _PROOF_DRIFT = 1e-2, 3, 1.05


class RegressionStructure(Structure):
    """The steps give each column unit norm, so the units of X and of y make no difference.

    Attributes:
        primal_weight: The first ω, if the caller knows a better one than the default.
    """

    def __init__(self, problem: Problem, task: RegressionTask) -> None:
        super().__init__(problem, _sparse.accelerate)
        self.task, self.certificate = task, Certificate(task)
        self.primal_weight: float | None = None
        self._bound, self._due = 0.0, _FIRST_PROOF

    def tuning(self, precondition: bool) -> Tuning:
        if not precondition:
            return super().tuning(precondition)
        method = "pdhg" if self.certificate.curvature else "halpern"
        primal_weight = self.primal_weight or self.default_primal_weight
        return Tuning(method, primal_weight=primal_weight, scaling=self.scaling)

    def sums(self, point: Point, steps: Steps) -> Tensor:
        self._assessed = found = self.checker.assess(computable(point.x), computable(point.y))
        return self.table(
            found.objective, found.bound, found.estimate, *self._kkt_sums(found, steps)
        )

    def conclude(self, table: np.ndarray, point: Point, steps: Steps) -> Measures:
        bound, unknown = np.array([[self.lower_bound(*table[0, :3].tolist())], [math.nan]])
        # ω is balanced on distances here, so g's share of the gap is not measured.
        return Measures(table[:, 0], bound, kkt_error(steps, *table.T[3:]), unknown)

    def table(self, *numbers: Any) -> Tensor:
        """Return what `sums` does, from floats or from tensors."""
        if isinstance(numbers[0], Tensor):
            return torch.stack(numbers)[None]
        return torch.tensor([numbers], dtype=self.problem.dtype, device=self.problem.device)

    @cached_property
    def checker(self) -> Certificate:
        """The certificate for the points of the solver's loop."""
        return self.certificate.for_device()

    @cached_property
    def column_steps(self) -> Any:
        """The factors of τ, which a caller may set instead."""
        design, _, penalty = self.task
        curvature, sizes = self.certificate.curvature, design.squared_norms
        sizes = penalty.pooled(sizes + penalty.curvature / curvature if curvature else sizes)
        # A constant column is centred to rounding errors, which its step must not magnify.
        constant = 1 + design.by_column(design.means**2) * design.total_weight
        return 1 / np.where(sizes > 0, sizes, penalty.pooled(constant))

    @cached_property
    def row_lengths(self) -> Any:
        """The norm of each row once the columns are scaled, relative to a typical one."""
        design = self.task.design
        sizes = design.row_sizes(self.column_steps)
        typical = design.total(design.weights * sizes) / design.total_weight
        return (sizes / (typical or 1.0)).clip(0.1, None) ** 0.5

    @cached_property
    def row_steps(self) -> np.ndarray:
        """The factors of σ."""
        design = self.task.design
        # A row of weight k moves like k copies of itself.
        steps = design.weights.clip(1e-12 * design.largest(design.weights), None)
        # Without this, sparse rows of very different norms take several times the iterations.
        return steps if self.certificate.curvature else steps / self.row_lengths

    @cached_property
    def scaling(self) -> Scaling:
        design = self.task.design
        root, dual = map(design.operand, (self.column_steps**0.5, self.row_steps))

        def gram(x: np.ndarray) -> np.ndarray:
            return host_vector(root * design.adjoint(dual * design.apply(root * design.operand(x))))

        _, top = bracket_eigenvalue(
            gram,
            np.random.default_rng(0).normal(size=len(root)),
            _SMOOTH_NORM_ERROR if self.certificate.curvature else _NONSMOOTH_NORM_ERROR,
        )
        scales = design.tensor(self.column_steps), design.tensor(self.row_steps)
        return Scaling(*scales, math.sqrt(top))

    @cached_property
    def default_primal_weight(self) -> float:
        """An estimate of the size of y over that of the predictions."""
        design, certificate = self.task.design, self.certificate
        if certificate.curvature:
            return certificate.curvature
        loss = certificate.null_objective / design.total_weight
        return certificate.null_slope**2 / loss if loss else 1.0

    def lower_bound(self, objective: float, bound: float, estimate: float) -> float:
        """Take the numbers of the point that was last assessed."""
        gap = float(relative_gap(np.array(objective), np.array(estimate)))
        if bound < estimate and gap <= self._due:
            self._bound = max(self._bound, float(self.checker.tighten(self._assessed)))
            self._due = gap / _PROOF_EVERY
        self._due = min(_PROOF_DRIFT * self._due, _FIRST_PROOF)
        return max(self._bound, bound)

    def _kkt_sums(self, point: Assessment, steps: Steps) -> list[Any]:
        design, loss, penalty = self.checker.task
        t, s = (1.0 if v is None else computable(v) for v in (steps.primal_scale, steps.dual_scale))
        tau, sigma = float(steps.tau[0]) * t, float(steps.sigma[0]) * s
        primal = (point.x - penalty.prox(point.x - tau * point.dual.ATy, tau)) / tau
        dual = (point.y - loss.conjugate_prox(point.y + sigma * point.Ax, sigma)) / sigma
        return [
            design.number((t * primal**2).sum()),
            design.total(s * dual**2),
            design.number((t * point.dual.ATy**2).sum()),
            design.total(s * point.Ax**2),
        ]
