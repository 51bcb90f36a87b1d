"""Step sizes that satisfy the convergence condition.

With L_f and L_g the Lipschitz constants of ∇f2 and ∇g2*, it is τL_f < 2 and τσ‖A‖² + σL_g/2 < 1.
"""

import numpy as np

from torchpdhg._core.problem import Problem
from torchpdhg._core.scaling import Scaling
from torchpdhg._core.state import Steps
from torchpdhg.operators._norm import estimate_norm

_SAFETY = 0.998  # The condition is strict, and longer steps are faster.


class StepRule:
    """Turns a primal weight ω = √(σ/τ), or the user's own steps, into steps that converge."""

    def __init__(self, problem: Problem, scaling: Scaling | None) -> None:
        self._problem = problem
        self._scales = (None, None) if scaling is None else (scaling.primal, scaling.dual)
        self._norm = problem.A.norm() if scaling is None else scaling.norm
        self._primal_lipschitz = 0.0 if problem.f2 is None else problem.f2.lipschitz
        if scaling is not None and scaling.lipschitz is not None:
            self._primal_lipschitz = scaling.lipschitz
        self._dual_lipschitz = 0.0 if problem.g2 is None else 1 / problem.g2.strong_convexity

    def from_primal_weight(self, primal_weight: float | np.ndarray) -> Steps:
        tau = _SAFETY / (self._norm or 1.0) / primal_weight
        tau = np.minimum(tau, self._longest_tau())
        return self._steps(tau, self._sigma_for(tau))

    def rebalanced(self, steps: Steps, factor: np.ndarray) -> Steps:
        """Multiply ω by `factor`; samples whose factor is one keep their steps."""
        tau = np.minimum(steps.tau / factor, self._longest_tau())
        kept = factor == 1
        return self._steps(
            np.where(kept, steps.tau, tau), np.where(kept, steps.sigma, self._sigma_for(tau))
        )

    def from_user(self, tau: float | None, sigma: float | None) -> Steps:
        """Complete and check the steps, of which at least one is given."""
        if tau is None:
            assert sigma is not None
            room = _SAFETY**2 * (1 - sigma * self._dual_lipschitz / 2)
            tau = min(abs(room) / (sigma * (self._norm or 1.0) ** 2), self._longest_tau())
        tau = float(tau)
        sigma = float(self._sigma_for(tau) if sigma is None else sigma)
        if tau * self._primal_lipschitz >= 2:
            raise ValueError(
                f"tau={tau:g} is too large for f2: convergence needs tau < 2/L = "
                f"{2 / self._primal_lipschitz:g}; reduce it or leave it out"
            )
        if self._condition(tau, sigma) > 1 + 1e-9:
            # The norm is only an upper bound, so refuse no steps that may be valid.
            self._norm = estimate_norm(self._problem.A).lower
        if (value := self._condition(tau, sigma)) > 1 + 1e-9:
            smooth = " + sigma·L_g/2" if self._dual_lipschitz else ""
            raise ValueError(
                f"the steps tau={tau:g} and sigma={sigma:g} are too large: convergence needs "
                f"tau·sigma·‖A‖²{smooth} ≤ 1, but it is {value:.4g}; reduce them or leave them out"
            )
        return self._steps(tau, sigma)

    def largest_relaxation(self, steps: Steps | None) -> float:
        """Return the relaxation at which a step is just nonexpansive: 2 without smooth terms.

        Without `steps`, it holds for all that `from_primal_weight` can return.
        """
        if steps is None:
            return 1.5 if self._primal_lipschitz or self._dual_lipschitz else 2.0
        tau, sigma = steps.tau[0], steps.sigma[0]
        room = max(1 - tau * sigma * self._norm**2, 1e-12)
        return 2 - min(
            max(tau * self._primal_lipschitz, sigma * self._dual_lipschitz / room) / 2, 1
        )

    def _condition(self, tau: float, sigma: float) -> float:
        return sigma * (tau * self._norm**2 + self._dual_lipschitz / 2)

    def _longest_tau(self) -> float:
        return 1 / self._primal_lipschitz if self._primal_lipschitz else np.inf

    def _sigma_for(self, tau: float | np.ndarray) -> float | np.ndarray:
        return _SAFETY**2 / (tau * (self._norm or 1.0) ** 2 + self._dual_lipschitz)

    def _steps(self, tau: float | np.ndarray, sigma: float | np.ndarray) -> Steps:
        batch = self._problem._batch
        return Steps(batch, np.full(batch.size, tau), np.full(batch.size, sigma), *self._scales)
