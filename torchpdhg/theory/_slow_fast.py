"""The rate of the paper's last appendix, where x is fast and tracks a slow y."""

import math
from collections.abc import Callable

import numpy as np

from torchpdhg._checks import check_non_negative
from torchpdhg.theory._constants import Constants
from torchpdhg.theory._rates import BestRate
from torchpdhg.theory._search import maximise

# The free constant C of the proof, as a share of its limit 1 − √η_x.
_SHARES = np.concatenate([np.geomspace(1e-6, 0.1, 100), np.linspace(0.1, 1, 400)])


def best_slow_fast_rate(
    constants: Constants, mu: float, eta: Callable[[tuple[float, float]], tuple[float, float]]
) -> BestRate:
    """Return PDHG's rate for a strongly convex f under the constraint Ax = b, at the best β.

    It is the rate of the paper's last appendix, 1/(1 + min(Cη_x, η_y)/(1 + λ₄)) at the best C, with
    λ₄ as in the proof, from which the statement departs. The proof takes f through its prox, not as
    f2, and needs 1/β_x ≥ 1/β_y + √η_x − η_x. Where it proves nothing, the rate is 1.

    Args:
        constants: Those of the run.
        mu: The strong convexity of f.
        eta: The function (β_x, β_y) ↦ (η_x, η_y), for which
            G_β(z; z*) ≥ η_x/(2τ)·‖x − x*‖² + η_y/(2σ)·‖y − y*‖².

    Example:
        >>> from torchpdhg.theory import Toy
        >>> toy = Toy(mu=0.1, a=0.03)
        >>> toy.exact_rate < best_slow_fast_rate(toy.constants, toy.mu, toy.error_bounds).rate < 1
        True
    """

    def bounds(beta: tuple[float, float]) -> tuple[float, float]:
        # A smaller η_x holds too, and past 1/2 the limit on C takes more than η_x gives.
        eta_x, eta_y = eta(beta)
        return min(eta_x, 0.5), eta_y

    beta = maximise(lambda *beta: _gain(constants, mu, beta, bounds(beta))[0])
    gain, step_weight = _gain(constants, mu, beta, bounds(beta))
    return BestRate(1 / (1 + gain), beta, step_weight)


def _gain(
    constants: Constants, mu: float, beta: tuple[float, float], eta: tuple[float, float]
) -> tuple[float, float]:
    """Return 1/ρ − 1 and the weight of the step, for η_x < 1."""
    (beta_x, beta_y), (eta_x, eta_y) = beta, eta
    check_non_negative("mu", mu)
    check_non_negative("eta_x", eta_x)
    check_non_negative("eta_y", eta_y)
    lam, a2, gamma, root = constants.lam, constants.a2, constants.gamma, math.sqrt(eta_x)
    if 1 / beta_x < 1 / beta_y + root - eta_x or not (gamma and mu):
        return 0.0, 0.0

    # The paper has σ where its proof needs at least γ.
    modulus = 2 * mu * constants.tau
    damping = modulus * lam / (modulus * max(constants.sigma, gamma) + lam)  # 2μτ(1 − α₁)
    c = _SHARES * (1 - root)
    lambda3 = (1 - _SHARES) * eta_x / (2 * gamma)
    surplus = damping - c * eta_x
    lambda1 = np.where(surplus > 0, (1 / beta_x - 1 / beta_y + lambda3 - c * root) / damping, 0.0)
    # The third case of the proof is this floor; a₂ in it keeps the weight of Ṽ from being negative.
    lambda4 = np.maximum((1 / beta_x - lambda1 * surplus) / lam + a2, max(a2, 0))
    gains = np.minimum(c * eta_x, eta_y) / (1 + lambda4)
    best = gains.argmax()
    return float(gains[best]), float(lambda1[best] / (1 + lambda4[best]))
