"""Polishing from a poor point, without waiting for the iterations that would pay for it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from torchpdhg import solve
from torchpdhg._programs import polish, program
from torchpdhg.problems import linear_program, quadratic_program

RNG = np.random.default_rng(0)
A, COSTS, INSIDE = RNG.normal(size=(12, 20)), RNG.normal(size=20), RNG.random(20)


@pytest.fixture
def polished(monkeypatch):
    """Solve with ten iterations, which alone decide nothing."""

    def run(problem):
        assert solve(problem, tol=1e-8, max_iter=10).status == "max_iter"
        monkeypatch.setattr(polish, "_FIRST", 10)
        monkeypatch.setattr(polish, "_SETUP_WORK", 0)
        monkeypatch.setattr(polish, "_FILL_WORK", 0)
        monkeypatch.setattr(program, "_NEAR", 1e12)
        return solve(problem, tol=1e-8, max_iter=20, check_every=10)

    return run


def test_the_polished_point_is_the_one_reported(polished):
    arguments = COSTS, A[4:], A[4:] @ INSIDE, A[:4], A[:4] @ INSIDE, (0, 1)
    result, expected = polished(linear_program(*arguments)), optimize.linprog(*arguments)
    assert result.converged
    assert_allclose(result.x, expected.x, atol=1e-7)
    assert_allclose(-result.y, [*expected.ineqlin.marginals, *expected.eqlin.marginals], atol=1e-7)
    assert result.objective == pytest.approx(COSTS @ result.x.numpy(), rel=1e-12)


def test_a_quadratic_program_meets_its_kkt_system(polished):
    Q, b = np.diag(np.logspace(-2, 2, 20)), A @ INSIDE
    result = polished(quadratic_program(Q, COSTS, A_eq=A, b_eq=b, bounds=(None, None)))
    system = np.block([[Q, A.T], [A, np.zeros((12, 12))]])
    assert_allclose([*result.x, *result.y], np.linalg.solve(system, [*-COSTS, *b]), atol=1e-6)


def test_a_farkas_ray(polished):
    rows, sides = np.vstack([A, -A.sum(0)]), np.append(A @ INSIDE, -A.sum(0) @ INSIDE - 0.1)
    result = polished(linear_program(0 * COSTS, rows, sides, bounds=(None, None)))
    assert result.status == "infeasible"
    assert_allclose(result.certificate, 1, atol=1e-7)


def test_an_improving_ray(polished):
    result = polished(linear_program(COSTS, A_eq=A, b_eq=np.zeros(12), bounds=(None, None)))
    assert result.status == "unbounded"
    assert_allclose(A @ result.certificate.numpy(), 0, atol=1e-8)
    assert COSTS @ result.certificate.numpy() < -0.1
