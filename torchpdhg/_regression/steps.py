"""What the solver is told about a linear model: its steps and its certificate."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpdhg import _sparse
from torchpdhg._core.measures import relative_gap
from torchpdhg._core.problem import Problem
from torchpdhg._core.scaling import Scaling
from torchpdhg._core.state import Point, Steps
from torchpdhg._core.structure import Structure, Tuning
from torchpdhg._regression.certificate import Assessment, Certificate
from torchpdhg._regression.model import Model, where
from torchpdhg._tensors import computable
from torchpdhg.operators._norm import bracket_eigenvalue

# How far ‖A‖² may be overstated. Least squares ends too soon to repay a sharper bound.
_KINKED_ERROR, _SQUARED_ERROR = 0.04, 0.3
_DATA_CURVATURE = 0.7  # as a share of what orthogonal columns have
_FIRST_PROOF, _PROOF_EVERY, _IMPATIENCE = 1e-2, 3, 1.05


class RegressionStructure(Structure):
    """The steps give each column unit norm, so the units of X and of y make no difference.

    Attributes:
        ratio: The first ω, if the caller knows a better one than the default.
    """

    def __init__(self, problem: Problem, model: Model) -> None:
        super().__init__(problem, _sparse.accelerate)
        self.model, self.certificate = model, Certificate(model)
        self.ratio: float | None = None
        self._bound, self._due = 0.0, _FIRST_PROOF

    def tuning(self, precondition: bool) -> Tuning:
        if not precondition:
            return super().tuning(precondition)
        method = "pdhg" if self.certificate.curvature else "halpern"
        return Tuning(method, primal_weight=self.ratio or self.usual_ratio, scaling=self.scaling)

    def sums(self, point: Point, steps: Steps) -> Tensor:
        assessed = self.certificate.assess(computable(point.x), computable(point.y))
        row = [assessed.objective, self.lower_bound(assessed), assessed.slack]
        row += self._kkt_sums(assessed, steps)
        return torch.tensor([row], dtype=self.problem.dtype, device=self.problem.device)

    @cached_property
    def column_steps(self) -> Any:
        design, _, penalty = self.model
        curvature = self.certificate.curvature
        spreads = design.spreads + penalty.l2 / curvature if curvature else design.spreads
        # A constant column is centred to rounding errors, which its step must not magnify.
        constant = 0 * spreads + 1
        constant[: len(design.means)] += design.means**2 * design.total(design.weights)
        return 1 / where(spreads > 0, spreads, constant)

    @cached_property
    def row_lengths(self) -> Any:
        """The norm of each row once the columns are scaled, relative to a typical one."""
        design = self.model.design
        sizes = design.row_sizes(self.column_steps)
        typical = design.total(design.weights * sizes) / design.total(design.weights)
        return (sizes / (typical or 1.0)).clip(0.1, None) ** 0.5

    @cached_property
    def scaling(self) -> Scaling:
        design, squared = self.model.design, bool(self.certificate.curvature)
        # A row of weight k moves like k copies of itself.
        dual = design.weights.clip(1e-12 * design.largest(design.weights), None)
        if not squared:
            dual = dual / self.row_lengths
        root = self.column_steps**0.5
        _, top = bracket_eigenvalue(
            lambda x: root * design.adjoint(dual * design.apply(root * x)),
            design.vector(np.random.default_rng(0).normal(size=len(root))),
            _SQUARED_ERROR if squared else _KINKED_ERROR,
        )
        return Scaling(design.tensor(self.column_steps), design.tensor(dual), math.sqrt(top))

    @cached_property
    def usual_ratio(self) -> float:
        """The ω to start from when nothing better is known."""
        (design, _, penalty), certificate = self.model, self.certificate
        if certificate.curvature:
            # With curvatures μ_f and μ_g the optimal steps have ω = √(μ_f/μ_g). The data add to
            # μ_f too. Balancing mends a guess at that which is too high sooner than one too low.
            own = float((penalty.l2 * self.column_steps)[: len(design.means)].min())
            return math.sqrt(
                certificate.curvature * max(own, _DATA_CURVATURE * certificate.curvature)
            )
        # The size of y, over that of the targets.
        loss = certificate.null_objective / design.total(design.weights)
        return certificate.null_slope**2 / loss if loss else 1.0

    def lower_bound(self, point: Assessment) -> float:
        # Tightening is costly, so it waits until it can prove much more than it last did.
        gap = float(relative_gap(np.array(point.objective), np.array(point.estimate)))
        if point.bound < point.estimate and gap <= self._due:
            self._bound = max(self._bound, self.certificate.tighten(point))
            self._due = gap / _PROOF_EVERY
        self._due = min(_IMPATIENCE * self._due, _FIRST_PROOF)
        return max(self._bound, point.bound)

    def _kkt_sums(self, point: Assessment, steps: Steps) -> list[float]:
        design, loss, penalty = self.model
        t, s = (1.0 if v is None else computable(v) for v in (steps.primal_scale, steps.dual_scale))
        tau, sigma = float(steps.tau[0]) * t, float(steps.sigma[0]) * s
        primal = (point.x - penalty.prox(point.x - tau * point.dual.pull, tau)) / tau
        dual = (point.y - loss.conjugate_prox(point.y + sigma * point.prediction, sigma)) / sigma
        return [
            float((t * primal**2).sum()),
            design.total(s * dual**2),
            float((t * point.dual.pull**2).sum()),
            design.total(s * point.prediction**2),
        ]
