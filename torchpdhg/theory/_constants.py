"""The constants that the steps determine."""

import math
from dataclasses import KW_ONLY, dataclass

from torchpdhg._checks import check_non_negative
from torchpdhg._core.problem import Problem


@dataclass(frozen=True)
class Constants:
    """The steps of a run, and what the analysis derives from them.

    Steps that are too long for the analysis are refused. The arguments are attributes too.

    Args:
        tau: The primal step τ.
        sigma: The dual step σ.
        norm: ‖A‖.
        primal_lipschitz: The Lipschitz constant L_f of ∇f2.
        dual_lipschitz: The Lipschitz constant L_g of ∇g2*.

    Example:
        >>> constants = Constants(tau=0.25, sigma=1.0, norm=1.0)
        >>> constants.lam, constants.a2
        (0.5, -1.0)
    """

    tau: float
    sigma: float
    norm: float
    _: KW_ONLY
    primal_lipschitz: float = 0.0
    dual_lipschitz: float = 0.0

    def __post_init__(self) -> None:
        check_positive(tau=self.tau, sigma=self.sigma)
        for name, value in vars(self).items():
            check_non_negative(name, value)
        if not (self.alpha_f < 1 and self.gamma + self.alpha_g < 1):
            raise ValueError(
                f"the rates need tau·L_f/2 < 1 and tau·sigma·‖A‖² + sigma·L_g/2 < 1, but these are "
                f"{self.alpha_f:.4g} and {self.gamma + self.alpha_g:.4g}; reduce the steps"
            )

    @classmethod
    def of(cls, problem: Problem, tau: float, sigma: float) -> "Constants":
        """Return the constants of a problem at the steps `tau` and `sigma`."""
        primal = 0.0 if problem.f2 is None else problem.f2.lipschitz
        dual = 0.0 if problem.g2 is None else 1 / problem.g2.strong_convexity
        return cls(
            float(tau), float(sigma), problem.A.norm(), primal_lipschitz=primal, dual_lipschitz=dual
        )

    @property
    def gamma(self) -> float:
        """γ = στ‖A‖²."""
        return self.sigma * self.tau * self.norm**2

    @property
    def alpha_f(self) -> float:
        """α_f = τL_f/2."""
        return self.tau * self.primal_lipschitz / 2

    @property
    def alpha_g(self) -> float:
        """α_g = σL_g/2."""
        return self.sigma * self.dual_lipschitz / 2

    @property
    def lam(self) -> float:
        """λ, for which an iteration is 1/(1 + λ)-averaged; 1 − √γ without smooth terms."""
        room = 1 - self.alpha_f
        shift = ((1 - self.gamma) * self.alpha_f - self.alpha_g) / 2
        # The paper's room + shift − root, without its cancellation as γ nears 1.
        root = math.sqrt(room**2 * self.gamma + shift**2)
        return room * (1 - self.gamma - self.alpha_g) / (room + shift + root)

    @property
    def a2(self) -> float:
        """a₂ = max((2α_f − 1)/(1 − α_f), (2α_g − 1 + γ)/(1 − α_g − γ)), which is at least −1."""
        primal = self.alpha_f / (1 - self.alpha_f)
        dual = self.alpha_g / (1 - self.alpha_g - self.gamma)
        return max(primal, dual) - 1


def optimal_steps(
    mu_f: float, mu_g: float, norm: float, *, share: float = 0.998
) -> tuple[float, float]:
    """Return (τ, σ) = share/‖A‖ · (√(μ_g/μ_f), √(μ_f/μ_g)), best for a strongly convex-concave L.

    Args:
        mu_f: The strong convexity of f.
        mu_g: The strong convexity of g*.
        norm: ‖A‖.
        share: How much of the limit to take; the paper takes all of it, which leaves λ = 0.

    Example:
        >>> optimal_steps(mu_f=4.0, mu_g=1.0, norm=2.0, share=1.0)
        (0.25, 1.0)
    """
    check_positive(mu_f=mu_f, mu_g=mu_g, norm=norm, share=share)
    primal_weight = math.sqrt(mu_f / mu_g)
    return share / norm / primal_weight, share / norm * primal_weight


def check_positive(**values: float) -> None:
    for name, value in values.items():
        if not 0 < value < math.inf:
            raise ValueError(f"{name} must be positive and finite, but is {value!r}")
