"""A hand-built problem is called converged only if every row and column is."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from torchpdhg import Problem, problems, solve
from torchpdhg.functions import L1, Box, Linear, SquaredL2

RNG = np.random.default_rng(0)
WIDE, TALL = RNG.normal(size=(4, 9)), RNG.normal(size=(12, 4))


@pytest.mark.parametrize("stop", ["auto", "kkt"])
@pytest.mark.parametrize("big", [1e9, 1e15])
def test_a_huge_bound_is_no_proof_in_float32(big, stop):
    f, g = Box(0, big) + Linear([-1, -2]), Box(-big, [4, 6])
    result = solve(Problem(f, g, [[1, 1], [1, 3]], dtype=torch.float32), stop=stop)
    assert result.converged
    assert result.objective == pytest.approx(-5, rel=1e-4)


def test_steps_that_rounding_swallows_are_not_taken_for_a_solution():
    f, g = Box(0, None) + Linear([-1, -2]), Box(None, [4, 6])
    problem = Problem(f, g, [[1, 1], [1, 3]], dtype=torch.float32)
    frozen = dict(tau=1e8, x0=[0, 0], y0=[0.7, 0.6], max_iter=400)
    assert not solve(problem, **frozen).converged
    assert solve(problem, balance=True, **frozen).objective == pytest.approx(-5, rel=1e-3)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_large_side_hides_no_violated_row(dtype):
    f = Box(0, None) + Linear([1, -1])
    result = solve(Problem(f, Box(None, [-1, 1e6]), [[-1, 0], [0, 1]], dtype=dtype))
    assert result.converged
    assert_allclose(result.x, [1, 1e6], rtol=1e-3)
    infeasible = Problem(f, Box(None, [-1, 0, 1e6]), [[-1, 0], [1, 0], [0, 1]], dtype=dtype)
    assert not solve(infeasible, max_iter=500).converged


def test_a_violation_is_not_excused_by_terms_too_large_for_float32():
    g = Box([4, -np.inf], [np.inf, 2])
    problem = Problem(Box(1e7, None), g, [[1, -1], [1, -1]], dtype=torch.float32)
    assert not solve(problem, x0=[1e7 + 3, 1e7], max_iter=100).converged


def test_each_sample_of_a_batch_is_judged_by_its_own_rows():
    f, g = Box(0, None) + Linear([1, -1]), Box(None, [[-1, 2, 1e6], [-1, 0, 1e6]])
    problem = Problem(f, g, [[-1, 0], [1, 0], [0, 1]], batch_shape=2, dtype=torch.float64)
    assert solve(problem, max_iter=1000).converged.tolist() == [True, False]


def test_a_small_optimum_is_not_taken_for_zero():
    b, weight = RNG.normal(size=4), 1e-7
    x = np.linalg.solve(WIDE.T @ WIDE + weight * np.eye(9), WIDE.T @ b)
    optimum = (np.sum((WIDE @ x - b) ** 2) + weight * x @ x) / 2
    by_hand = Problem(SquaredL2(weight), SquaredL2(offset=b), WIDE)
    result = solve(by_hand, x0=x + np.linalg.svd(WIDE)[2][-1], y0=0 * b + 1, max_iter=500)
    assert not result.converged or result.objective == pytest.approx(optimum, rel=1e-4)


def test_a_regression_with_a_tiny_penalty_waits_for_its_gap():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(30, 80))
    result = solve(problems.ridge(X, X @ rng.normal(size=80), 1e-8), max_iter=300)
    assert not result.converged or result.gap <= 1e-4


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("loss", [L1, SquaredL2])
def test_an_exact_fit_still_stops(loss, dtype):
    result = solve(Problem(None, loss(offset=TALL.sum(1)), TALL, dtype=dtype), max_iter=1000)
    assert result.converged
    assert_allclose(result.x, 1, atol=1e-4 if dtype == torch.float32 else 1e-7)
