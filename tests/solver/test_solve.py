import math

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.reference import assert_certified, difference_matrices, minimum
from torchpdhg import Problem, Status, operators, solve
from torchpdhg import functions as F

rng = np.random.default_rng(0)
A, b, c = rng.normal(size=(12, 8)), rng.normal(size=12), rng.normal(size=8)
D = difference_matrices((8,))[0]
LASSO = Problem(F.L1(0.8), F.SquaredL2(offset=b), A)


def lasso_optimum(matrix=A, target=b, alpha=0.8):
    x = cp.Variable(matrix.shape[1])
    return minimum(alpha * cp.norm1(x) + cp.sum_squares(matrix @ x - target) / 2)


# name: (the problem, x ↦ (objective, constraints) for CVXPY, whether it offers a gap)
CASES = {
    "svm": (
        Problem(F.L1(), F.Hinge(labels=np.sign(b)), A),
        lambda x: (cp.norm1(x) + cp.sum(cp.pos(1 - cp.multiply(np.sign(b), A @ x))), []),
        True,
    ),
    "smooth f2": (
        Problem(F.Box(-0.5, 0.5), F.L1(0.3), A, f2=F.SquaredL2(2.0, c)),
        lambda x: (cp.sum_squares(x - c) + 0.3 * cp.norm1(A @ x), [cp.abs(x) <= 0.5]),
        True,
    ),
    "huber through g2": (
        Problem(F.SquaredL2(0.1), F.L1(offset=b), A, g2=F.SquaredL2(2.0)),
        lambda x: (0.05 * cp.sum_squares(x) + cp.sum(cp.huber(A @ x - b, 0.5)), []),
        True,
    ),
    "f2 by autograd": (
        Problem(
            F.Box(-1, 1), F.L1(0.2), A, f2=F.Custom(lambda x: (x - 3).logsumexp(0), lipschitz=1)
        ),
        lambda x: (cp.log_sum_exp(x - 3) + 0.2 * cp.norm1(A @ x), [cp.abs(x) <= 1]),
        True,
    ),
    "equality": (
        Problem(F.L1(), F.Equality(c), A.T),
        lambda x: (cp.norm1(x), [A.T @ x == c]),
        False,
    ),
    "several blocks": (
        Problem(None, [F.SquaredL2(offset=b), F.L1(0.5)], [100 * A, operators.Gradient(8)]),
        lambda x: (cp.sum_squares(100 * A @ x - b) / 2 + 0.5 * cp.norm1(D @ x), []),
        False,
    ),
    "a user's parts": (
        Problem(
            F.Custom(lambda x: x.abs().sum(), lambda x, step: x - x.clamp(-step, step)),
            F.Custom(
                lambda v: (v - torch.tensor(b)).square().sum() / 2,
                lambda v, s: (v + s * torch.tensor(b)) / (1 + s),
            ),
            operators.Custom(lambda x: torch.tensor(A) @ x, 8),
        ),
        lambda x: (cp.norm1(x) + cp.sum_squares(A @ x - b) / 2, []),
        False,
    ),
}


@pytest.mark.parametrize("method", ["auto", "rapdhg", "halpern"])
@pytest.mark.parametrize("name", CASES)
def test_matches_clarabel(name, method):
    problem, statement, has_gap = CASES[name]
    x = cp.Variable(problem.primal_shape)
    optimum, result = minimum(*statement(x)), solve(problem, method=method, tol=1e-7)
    assert result.status == "converged"
    assert result.objective == pytest.approx(optimum, rel=1e-5)
    if has_gap:
        assert_certified(result, optimum, 1e-7)


@settings(max_examples=10)
@given(st.integers(0, 2**31), st.sampled_from([1e-6, 1.0, 1e6]))
def test_every_gap_on_the_way_is_a_proof_at_any_scale(seed, scale):
    rng = np.random.default_rng(seed)
    matrix, target = rng.normal(size=(6, 9)), rng.normal(size=6)
    result = solve(
        Problem(F.L1(0.8 * scale), F.SquaredL2(offset=scale * target), matrix), max_iter=2000
    )
    optimum, history = scale**2 * lasso_optimum(matrix, target), result.history
    assert result.converged
    assert (history.objective * (1 - history.gap) <= optimum * (1 + 1e-7)).all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_precision_and_device_follow_the_data(dtype, device):
    matrix, target = (torch.tensor(array, dtype=dtype, device=device) for array in (A, b))
    with torch.autocast(device.type):
        result = solve(Problem(F.L1(0.8), F.SquaredL2(offset=target), matrix.requires_grad_()))
    assert (result.x.dtype, result.x.device, result.x.requires_grad) == (
        dtype,
        matrix.device,
        False,
    )
    assert result.objective == pytest.approx(lasso_optimum(), rel=1e-4)


def test_two_iterates_worked_out_on_paper():
    # With τ = 0.1 and σ = s/10: x̄ = 0, y = −s/10, x = s/10, and then
    # x̄ = (2s/10)/1.1 and y = −s/10 + s/10·(10x̄ − 1).
    problem = Problem(
        F.SquaredL2(), F.Equality(1.0), 10 * operators.Identity(1), dtype=torch.float64
    )
    result, s = solve(problem, method="pdhg", tau=0.1, tol=0, max_iter=2), 0.998**2
    assert result.sigma == pytest.approx(s / 10)
    assert result.x.item() == pytest.approx(0.2 * s / 1.1)
    assert result.y.item() == pytest.approx(s / 10 * (2 * s / 1.1 - 2))


@pytest.mark.parametrize("method", ["pdhg", "apdhg", "halpern"])
def test_an_iteration_costs_one_product_each_way(method):
    calls = []
    matrix = torch.tensor(A)
    counted = operators.Custom(
        lambda x: calls.append("A") or matrix @ x,
        8,
        adjoint=lambda y: calls.append("T") or matrix.T @ y,
        norm=10,
    )
    problem, counts = (
        Problem(F.L1(), F.L1(offset=b), counted, f2=F.SquaredL2(), g2=F.SquaredL2()),
        [],
    )
    for iterations in 50, 90:
        calls.clear()
        solve(problem, method=method, tol=0, max_iter=iterations, check_every=1000)
        counts.append(np.array([calls.count("A"), calls.count("T")]))
    assert list(counts[1] - counts[0]) == [40, 40]


@pytest.mark.parametrize("method", ["auto", "pdhg", "rapdhg", "halpern"])
def test_a_batch_equals_separate_solves(method):
    targets = np.stack([b, 100 * b[::-1], 0 * b])
    options = dict(method=method, backend="torch", tol=1e-6)
    together = solve(Problem(F.L1(0.8), F.SquaredL2(offset=targets), A, batch_shape=3), **options)
    for index, target in enumerate(targets):
        alone = solve(Problem(F.L1(0.8), F.SquaredL2(offset=target), A), **options)
        assert together.iterations[index] == alone.iterations
        torch.testing.assert_close(together.x[index], alone.x)


def test_a_warm_start_at_the_solution_needs_no_iteration_and_is_not_changed():
    first = solve(LASSO, tol=1e-9)
    x0 = first.x.clone()
    assert solve(LASSO, x0=first.x, y0=first.y).iterations == 0
    solve(LASSO, x0=first.x, y0=-first.y)
    assert torch.equal(first.x, x0)


def test_the_callback_sees_each_check_and_can_stop(capsys):
    seen = []
    options = dict(tol=0, check_every=3, progress=True)
    result = solve(LASSO, callback=lambda now: seen.append(now) or now.iterations == 9, **options)
    assert [int(now.iterations) for now in seen] == [3, 6, 9]
    assert not torch.equal(seen[0].x, seen[-1].x)
    assert (result.status, bool(result.converged)) == (Status.STOPPED, False)
    assert result.history.iterations.tolist() == [0, 3, 6, 9]
    assert "%|" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("problem", "solution"),
    [
        (Problem(F.SquaredL2(offset=c), F.L1(), np.zeros((3, 8))), c),
        (Problem(F.SquaredL2(offset=c), F.L1(), np.zeros((0, 8))), c),
        (Problem(F.Box(-5, 5), F.SquaredL2(offset=A @ c), A), c),
    ],
    ids=["zero operator", "no rows", "zero optimum"],
)
def test_degenerate_problems(problem, solution):
    result = solve(problem, tol=1e-8)
    assert result.converged
    np.testing.assert_allclose(result.x, solution, atol=1e-4)


def test_statuses_say_what_to_change():
    assert "raise max_iter" in solve(LASSO, max_iter=2).message
    single = Problem(F.L1(0.8), F.SquaredL2(offset=b), A, dtype=torch.float32)
    assert "use float64" in solve(single, tol=1e-13, stop="kkt").message
    understated = operators.Custom(lambda x: 50 * x, 8, norm=1)
    diverged = solve(Problem(F.Linear(c), F.Equality(c), understated))
    assert (diverged.status, bool(diverged.converged)) == (Status.DIVERGED, False)


def test_valid_steps_are_accepted_when_the_norm_is_only_a_bound():
    loose = operators.Matrix(A) - 0.5 * operators.Matrix(A)
    step = 0.99 / np.linalg.norm(A / 2, 2)
    assert solve(Problem(F.L1(), F.SquaredL2(offset=b), loose), tau=step, sigma=step).converged


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: solve(LASSO, tau=1, sigma=1), ValueError, "too large"),
        (lambda: solve(CASES["smooth f2"][0], tau=1), ValueError, "too large for f2"),
        (lambda: solve(CASES["huber through g2"][0], sigma=5), ValueError, "too large"),
        (lambda: solve(LASSO, tau=-1), ValueError, "tau must be positive"),
        (lambda: solve(LASSO, method="admm"), ValueError, "method must be one of"),
        (
            lambda: solve(LASSO, method="pdhg", relaxation=2),
            ValueError,
            "relaxation must be below 2",
        ),
        (lambda: solve(LASSO, method="pdhg", restart_every=5), ValueError, "restart_every belongs"),
        (lambda: solve(LASSO, max_iter=1.5), ValueError, "max_iter must be an integer"),
        (lambda: solve(LASSO, x0=np.zeros(3)), ValueError, "x0 has shape"),
        (lambda: solve(LASSO, y0=b * math.inf), ValueError, "y0 holds NaN"),
        (lambda: Problem(F.L1(offset=b), F.L1(), A), ValueError, "offset of L1 has shape"),
        (lambda: Problem(abs, F.L1(), A), TypeError, "functions.Custom"),
        (lambda: Problem(None, F.L1(), abs), TypeError, "operators.Custom"),
        (lambda: Problem(None, F.L1(), A, f2=F.L1()), ValueError, "f2 must be smooth"),
        (lambda: Problem(None, F.L1(), A, g2=F.L1()), ValueError, "g2 must be strongly convex"),
        (lambda: Problem(None, F.L1(), A, device="meta"), ValueError, "different devices"),
    ],
)
def test_mistakes_are_named(call, error, words):
    with pytest.raises(error, match=words):
        call()


def test_the_smoothed_gap_rule_may_start_outside_the_bounds():
    problem = Problem(F.Box(1, 2), F.SquaredL2(offset=np.array([0.0, 1.5, 3.0])), np.eye(3))
    result = solve(problem, stop="smoothed_gap", tol=1e-10)
    assert result.converged
    assert result.x.tolist() == pytest.approx([1.0, 1.5, 2.0], abs=1e-4)
