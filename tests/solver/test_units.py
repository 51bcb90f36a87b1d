"""A hand-built problem has the same solution whatever the units of its costs and of x."""

import numpy as np
import pytest
import torch
from scipy.optimize import linprog

from torchpdhg import Problem, solve
from torchpdhg.functions import L1, Box, Custom, Equality, Linear, SquaredL2

RNG = np.random.default_rng(3)
A, COSTS = RNG.normal(size=(6, 10)), RNG.random(10) + 0.1
B = A @ (RNG.random(10) * (RNG.random(10) < 0.5))
UNITS = [(1e-10, 1.0), (1e10, 1.0), (1.0, 1e-8), (1.0, 1e8)]


def program(cost, size):
    return Problem(Box(0, np.inf) + Linear(COSTS * cost / size), Equality(B * size), A)


@pytest.mark.parametrize(("cost", "size"), UNITS)
def test_a_linear_program_in_any_units(cost, size):
    result = solve(program(cost, size), tol=1e-6, max_iter=2000)
    assert result.converged
    assert result.objective / cost == pytest.approx(linprog(COSTS, None, None, A, B).fun, rel=1e-4)


@pytest.mark.parametrize(("cost", "size"), UNITS)
def test_a_huber_loss_through_g2_in_any_units(cost, size):
    # The Huber centre of these is 1: three residuals are in the quadratic part, and one is not.
    data, weight = np.array([0.5, 0.5, 1.0, 9.0]) * size, cost / size
    problem = Problem(None, L1(weight, data), np.ones((4, 1)), g2=SquaredL2(weight / size))
    result = solve(problem, tol=1e-6, max_iter=2000)
    assert result.converged
    assert result.x.item() / size == pytest.approx(1.0, rel=1e-4)


def test_a_poor_primal_weight_does_not_pass_for_convergence():
    result = solve(program(1e-10, 1.0), precondition=False, max_iter=600)
    optimum = 1e-10 * linprog(COSTS, None, None, A, B).fun
    assert not result.converged or abs(result.objective / optimum - 1) < 1e-3


def test_a_big_m_sets_no_units():
    costs = A @ COSTS
    problem = Problem(Box(-1e9, 1e9) + Linear(costs), Box(-1, 1), A.T)
    optimum = linprog(costs, np.vstack([A.T, -A.T]), np.ones(20), bounds=(None, None)).fun
    result = solve(problem, tol=1e-6, max_iter=2000)
    assert result.converged
    assert result.objective == pytest.approx(optimum, rel=1e-4)


def test_each_sample_of_a_batch_has_its_own_units():
    costs = np.array([[1e-10], [1.0], [1e10]])
    f = Box(0, np.inf) + Linear(COSTS * costs)
    together = solve(Problem(f, Equality(B), A, batch_shape=3), backend="torch")
    for k, cost in enumerate(costs[:, 0]):
        alone = solve(program(cost, 1.0), backend="torch")
        assert together.iterations[k] == alone.iterations
        torch.testing.assert_close(together.x[k], alone.x)


def test_a_users_prox_is_spared_extreme_arguments():
    def prox(x, step):
        assert x.abs().max() < 1e6
        assert step < 1e6
        return x / (1 + step)

    own = Custom(lambda x: x.square().sum() / 2, prox)
    result = solve(Problem(2 * own, [own.translated(B)], [A]), tol=1e-8)
    expected = np.linalg.solve(A.T @ A + 2 * np.eye(10), A.T @ B)
    np.testing.assert_allclose(result.x, expected, atol=1e-6)
