"""The linear rate under each regularity assumption."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from torchpdhg._checks import check_non_negative
from torchpdhg._core.smoothed_gap import as_beta
from torchpdhg.theory._constants import Constants, check_positive
from torchpdhg.theory._search import maximise

Beta = float | tuple[float, float]


@dataclass(frozen=True)
class BestRate:
    """The best rate that a bound proves, over all β.

    Attributes:
        rate: Each iteration shrinks ‖z_k − z*‖²_V + step_weight·‖z_k − z_{k−1}‖²_V by this factor.
        beta: The (β_x, β_y) that proves it.
        step_weight: Zero, except in the slow-fast rate.

    Example:
        >>> best = best_error_bound_rate(Constants(0.5, 0.5, norm=1.0), lambda b: 0.25 / max(b))
        >>> round(best.rate, 3), best.step_weight
        (0.947, 0.0)
    """

    rate: float
    beta: tuple[float, float]
    step_weight: float = 0.0


def strongly_convex_concave_rate(constants: Constants, mu_f: float, mu_g: float) -> float:
    """Return PDHG's rate if L is strongly convex in x and strongly concave in y.

    It is 1/(1 + μ/((2 + a₂)(1 + μ/λ))), with μ = min(τμ_f, σμ_g).

    Args:
        constants: Those of the run.
        mu_f: The strong convexity μ_f of L in x.
        mu_g: Its strong concavity μ_g in y.

    Example:
        >>> strongly_convex_concave_rate(Constants(0.5, 0.5, norm=1.0), mu_f=1.0, mu_g=1.0)
        0.8
    """
    check_non_negative("mu_f", mu_f)
    check_non_negative("mu_g", mu_g)
    return error_bound_rate(constants, math.inf, min(constants.tau * mu_f, constants.sigma * mu_g))


def affine_constraint_rate(
    constants: Constants, mu: float, lipschitz: float, singular_value: float
) -> float:
    """Return PDHG's rate for a smooth, strongly convex objective under the constraint Ax = b.

    It is 1/(1 + η/((2 + a₂)(1 + η/λ))), with η = min(τμ, στ·σ_min(A)²/(τ·lipschitz + 1/λ)).

    Args:
        constants: Those of the run.
        mu: The strong convexity μ of f + f2.
        lipschitz: The Lipschitz constant of ∇(f + f2).
        singular_value: σ_min(A), the smallest that is not zero.

    Example:
        >>> round(affine_constraint_rate(Constants(0.5, 0.5, norm=1.0), 1.0, 1.0, 1.0), 4)
        0.9231
    """
    check_non_negative("mu", mu)
    check_non_negative("lipschitz", lipschitz)
    check_non_negative("singular_value", singular_value)
    tau, sigma = constants.tau, constants.sigma
    dual = sigma * tau * singular_value**2 / (tau * lipschitz + 1 / constants.lam)
    return error_bound_rate(constants, math.inf, min(tau * mu, dual))


def subregularity_rate(constants: Constants, eta: float) -> float:
    """Return PDHG's rate if the generalised gradient of L is metrically subregular.

    It is 1 − λη²/(√3·η + 2 + 2√3·max(α_f, α_g))².

    Args:
        constants: Those of the run.
        eta: The constant η of metric subregularity, such as `estimate_subregularity` finds.

    Example:
        >>> round(subregularity_rate(Constants(0.5, 0.5, norm=1.0), eta=0.5), 4)
        0.9848
    """
    check_non_negative("eta", eta)
    smooth = max(constants.alpha_f, constants.alpha_g)
    return 1 - constants.lam * (eta / (2 + math.sqrt(3) * (eta + 2 * smooth))) ** 2


def error_bound_rate(constants: Constants, beta: Beta, eta: float) -> float:
    """Return PDHG's rate under the quadratic error bound G_β(z; z*) ≥ η/2·dist_V(z, Z*)².

    It is 1/(1 + Λη/(1 + η/λ)), with Λ = λ/max((1 + a₂)λ + 1/β_x, (2 + a₂)λ + 1/β_y).

    Args:
        constants: Those of the run.
        beta: (β_x, β_y), or one number for both; positive, and perhaps infinite.
        eta: An η that holds wherever the iterates go, such as `estimate_error_bound` finds.

    Example:
        >>> round(error_bound_rate(Constants(0.5, 0.5, norm=1.0), beta=1.0, eta=0.25), 4)
        0.9474
    """
    return 1 / (1 + _error_bound_gain(constants, beta, eta))


def best_error_bound_rate(
    constants: Constants, eta: Callable[[tuple[float, float]], float]
) -> BestRate:
    """Return `error_bound_rate` at the best β.

    Args:
        constants: Those of the run.
        eta: The function (β_x, β_y) ↦ η, which is given the pair as one tuple.

    Example:
        >>> best = best_error_bound_rate(Constants(0.5, 0.5, norm=1.0), lambda b: 0.25 / max(b))
        >>> round(best.rate, 3), round(best.beta[1], 1)
        (0.947, 1.0)
    """
    beta = maximise(lambda *beta: _error_bound_gain(constants, beta, eta(beta)))
    return BestRate(error_bound_rate(constants, beta, eta(beta)), beta)


def restart_period(constants: Constants, beta: float, eta: float) -> int:
    """Return the period K = ⌈max(2/β, 2(2 + a₂⁺)/η)⌉, in which RAPDHG halves the squared distance.

    RAPDHG's rate is then 2^(−1/K). Pass K to `solve` as `restart_every`.

    Args:
        constants: Those of the run.
        beta: The smoothing, β_x = β_y.
        eta: The constant η of the quadratic error bound at that β.

    Example:
        >>> restart_period(Constants(0.5, 0.5, norm=1.0), beta=0.01, eta=0.02)
        200
    """
    check_positive(eta=eta)
    smoothing = min(positive_beta(beta))
    return math.ceil(max(2 / smoothing, 2 * (2 + max(constants.a2, 0)) / eta))


def positive_beta(beta: Beta) -> tuple[float, float]:
    pair = as_beta(beta)
    if 0 in pair:
        raise ValueError(f"a rate needs a positive beta, but it is {beta!r}")
    return pair


def _error_bound_gain(constants: Constants, beta: Beta, eta: float) -> float:
    """Return 1/ρ − 1, which keeps its digits when ρ is close to one."""
    check_non_negative("eta", eta)
    (beta_x, beta_y), lam, a2 = positive_beta(beta), constants.lam, constants.a2
    share = lam / max((1 + a2) * lam + 1 / beta_x, (2 + a2) * lam + 1 / beta_y)
    return share * eta / (1 + eta / lam)
