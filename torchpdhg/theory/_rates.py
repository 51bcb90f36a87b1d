"""The linear rate under each regularity assumption."""

import math
from collections.abc import Callable
from typing import NamedTuple

from torchpdhg._saddle.smoothed_gap import as_beta
from torchpdhg.theory._constants import Constants, check_nonnegative, check_positive
from torchpdhg.theory._search import maximise

Beta = float | tuple[float, float]


class BestRate(NamedTuple):
    """A rate, and the (β_x, β_y) that proves it."""

    rate: float
    beta: tuple[float, float]


def strongly_convex_concave_rate(constants: Constants, mu_f: float, mu_g: float) -> float:
    """PDHG's rate if L is `mu_f`-strongly convex in x and `mu_g`-strongly concave in y.

    It is 1/(1 + μ/((2 + a₂)(1 + μ/λ))), with μ = min(τμ_f, σμ_g).

    Example:
        >>> strongly_convex_concave_rate(Constants(0.5, 0.5, norm=1.0), mu_f=1.0, mu_g=1.0)
        0.8
    """
    check_nonnegative(mu_f=mu_f, mu_g=mu_g)
    return error_bound_rate(constants, math.inf, min(constants.tau * mu_f, constants.sigma * mu_g))


def affine_constraint_rate(
    constants: Constants, mu: float, lipschitz: float, singular_value: float
) -> float:
    """PDHG's rate for a smooth, strongly convex objective under the constraint Ax = b.

    It is 1/(1 + η/((2 + a₂)(1 + η/λ))), with η = min(τμ, στ·σ_min(A)²/(τL + 1/λ)).

    Args:
        constants: Those of the run.
        mu: The strong convexity μ of f + f2.
        lipschitz: The Lipschitz constant L of ∇(f + f2).
        singular_value: σ_min(A), the smallest that is not zero.

    Example:
        >>> round(affine_constraint_rate(Constants(0.5, 0.5, norm=1.0), 1.0, 1.0, 1.0), 4)
        0.9231
    """
    check_nonnegative(mu=mu, lipschitz=lipschitz, singular_value=singular_value)
    tau, sigma = constants.tau, constants.sigma
    dual = sigma * tau * singular_value**2 / (tau * lipschitz + 1 / constants.lam)
    return error_bound_rate(constants, math.inf, min(tau * mu, dual))


def subregularity_rate(constants: Constants, eta: float) -> float:
    """PDHG's rate if the Lagrangian's generalised gradient is `eta`-metrically subregular.

    It is 1 − λη²/(√3·η + 2 + 2√3·max(α_f, α_g))².

    Example:
        >>> round(subregularity_rate(Constants(0.5, 0.5, norm=1.0), eta=0.5), 4)
        0.9848
    """
    check_nonnegative(eta=eta)
    smooth = max(constants.alpha_f, constants.alpha_g)
    return 1 - constants.lam * (eta / (2 + math.sqrt(3) * (eta + 2 * smooth))) ** 2


def error_bound_rate(constants: Constants, beta: Beta, eta: float) -> float:
    """PDHG's rate if G_β(z; z*) ≥ η/2·dist_V(z, Z*)² wherever the iterates go.

    It is 1/(1 + Λη/(1 + η/λ)), with Λ = λ/max((1 + a₂)λ + 1/β_x, (2 + a₂)λ + 1/β_y).

    Example:
        >>> round(error_bound_rate(Constants(0.5, 0.5, norm=1.0), beta=1.0, eta=0.25), 4)
        0.9474
    """
    return 1 / (1 + _error_bound_gain(constants, beta, eta))


def best_error_bound_rate(
    constants: Constants, eta: Callable[[tuple[float, float]], float]
) -> BestRate:
    """Return `error_bound_rate` at the best β, given the function (β_x, β_y) ↦ η.

    Example:
        >>> best = best_error_bound_rate(Constants(0.5, 0.5, norm=1.0), lambda b: 0.25 / max(b))
        >>> round(best.rate, 3), round(best.beta[1], 1)
        (0.947, 1.0)
    """
    beta = maximise(lambda *beta: _error_bound_gain(constants, beta, eta(beta)))
    return BestRate(error_bound_rate(constants, beta, eta(beta)), beta)


def restart_period(constants: Constants, beta: float, eta: float) -> int:
    """Return K = ⌈max(2/β, 2(2 + a₂⁺)/η)⌉, over which RAPDHG halves the squared distance.

    `eta` is the constant of the quadratic error bound for β_x = β_y = `beta`.

    Example:
        >>> restart_period(Constants(0.5, 0.5, norm=1.0), beta=0.01, eta=0.02)
        200
    """
    check_positive(eta=eta)
    smoothing = min(positive_beta(beta))
    return math.ceil(max(2 / smoothing, 2 * (2 + max(constants.a2, 0)) / eta))


def restart_rate(constants: Constants, beta: float, eta: float) -> float:
    """Return 2^(−1/K), the rate per iteration of RAPDHG with the period K of `restart_period`.

    Example:
        >>> round(restart_rate(Constants(0.5, 0.5, norm=1.0), beta=0.01, eta=0.02) ** 200, 6)
        0.5
    """
    return 0.5 ** (1 / restart_period(constants, beta, eta))


def positive_beta(beta: Beta) -> tuple[float, float]:
    pair = as_beta(beta)
    if 0 in pair:
        raise ValueError(f"a rate needs a positive beta, but it is {beta!r}")
    return pair


def _error_bound_gain(constants: Constants, beta: Beta, eta: float) -> float:
    """Return 1/ρ − 1, which keeps its digits when ρ is close to one."""
    check_nonnegative(eta=eta)
    (beta_x, beta_y), lam, a2 = positive_beta(beta), constants.lam, constants.a2
    share = lam / max((1 + a2) * lam + 1 / beta_x, (2 + a2) * lam + 1 / beta_y)
    return share * eta / (1 + eta / lam)
