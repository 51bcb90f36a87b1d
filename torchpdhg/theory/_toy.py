"""The paper's toy problem, whose rate and regularity constants are all known."""

import math
from dataclasses import KW_ONLY, dataclass

import numpy as np
import torch

from torchpdhg._checks import check_non_negative
from torchpdhg._core.problem import Problem
from torchpdhg.functions import Equality, SquaredL2
from torchpdhg.theory._constants import Constants, check_positive
from torchpdhg.theory._rates import Beta, positive_beta


@dataclass(frozen=True)
class Toy:
    """The paper's toy problem, min μ/2·x² subject to ax = b, whose rate and constants are known.

    The arguments are attributes too.

    Args:
        mu: μ, zero or more.
        a: The constraint's coefficient, which is not zero.
        b: Its right-hand side.
        tau: The primal step τ.
        sigma: The dual step σ.

    Example:
        >>> toy = Toy(mu=0.0, a=0.03)
        >>> round(toy.exact_rate, 6), round(toy.subregularity, 6)
        (0.9991, 0.03)
    """

    mu: float
    a: float
    b: float = 1.0
    _: KW_ONLY
    tau: float = 1.0
    sigma: float = 1.0

    def __post_init__(self) -> None:
        check_non_negative("mu", self.mu)
        check_positive(**{"|a|": abs(self.a)})
        _ = self.constants  # Refuses steps that are too long.

    @property
    def problem(self) -> Problem:
        """The problem in float64, with the objective as f2."""
        matrix = torch.tensor([[self.a]], dtype=torch.float64)
        return Problem(None, Equality(self.b), matrix, f2=SquaredL2(self.mu))

    @property
    def solution(self) -> tuple[float, float]:
        """The saddle point (x*, y*)."""
        return self.b / self.a, -self.mu * self.b / self.a**2

    @property
    def constants(self) -> Constants:
        """The constants of `problem` at the steps τ and σ."""
        return Constants(self.tau, self.sigma, abs(self.a), primal_lipschitz=self.mu)

    @property
    def matrix(self) -> np.ndarray:
        """The 2 × 2 matrix R of one iteration: z_{k+1} − z* = R(z_k − z*)."""
        keep, room = 1 - self.tau * self.mu, 1 - self.constants.gamma
        return np.array(
            [[room * keep, -self.tau * self.a * room], [self.sigma * self.a * keep, room]]
        )

    @property
    def exact_rate(self) -> float:
        """The asymptotic rate of the squared distance: the square of R's spectral radius."""
        return float(np.abs(np.linalg.eigvals(self.matrix)).max() ** 2)

    @property
    def subregularity(self) -> float:
        """The constant of metric subregularity, (√(μ²τ² + 4γ) − μτ)/2."""
        gamma, mu_tau = self.constants.gamma, self.mu * self.tau
        return 2 * gamma / (math.sqrt(mu_tau**2 + 4 * gamma) + mu_tau)

    def error_bounds(self, beta: Beta) -> tuple[float, float]:
        """Return (η_x, η_y) = (μτ + γ/β_y, γ/(β_x + μτ)).

        G_β(z; z*) equals η_x/(2τ)·(x − x*)² + η_y/(2σ)·(y − y*)².
        """
        beta_x, beta_y = positive_beta(beta)
        gamma, mu_tau = self.constants.gamma, self.mu * self.tau
        return mu_tau + gamma / beta_y, gamma / (beta_x + mu_tau)

    def error_bound(self, beta: Beta) -> float:
        """Return the constant η(β) of the quadratic error bound."""
        return min(self.error_bounds(beta))
