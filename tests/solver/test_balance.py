"""The automatic steps against a fixed ratio that is about the best for each problem."""

import numpy as np
import pytest

from tests.reference import camera
from torchpdhg import problems, solve

NOISY = (camera(64) + 0.1 * np.random.default_rng(0).normal(size=(64, 64))).clip(min=0)


@pytest.mark.parametrize(
    ("fidelity", "regularizer", "weight"),
    [
        ("l2", "anisotropic_tv", 1.0),
        ("l2", "anisotropic_tv", 0.01),
        ("l2", "tv", 5.0),
        ("poisson", "tv", 3.0),
        ("huber", "huber_tv", 0.03),
        ("l1", "anisotropic_tv", 0.1),
    ],
)
def test_no_fixed_ratio_is_much_faster(fidelity, regularizer, weight):
    problem = problems.denoising(NOISY, weight, fidelity=fidelity, regularizer=regularizer)
    automatic = solve(problem)
    assert automatic.converged
    limit = int((automatic.iterations - 1) / 1.5)
    first_check = automatic.history.iterations[1]
    for tau in np.logspace(-5, 0.5, 12):
        fixed = solve(problem, tau=tau, max_iter=limit)
        assert limit < first_check or not fixed.converged, tau
