import clarabel
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import sparse

from torchpdhg import Problem, solve
from torchpdhg.functions import Equality
from torchpdhg.functions._quadratic import Quadratic
from torchpdhg.problems import linear_program, quadratic_program

FREE = (None, None)


@pytest.mark.parametrize("backend", ["torch", "numba"])
@pytest.mark.parametrize("method", ["auto", "pdhg", "rapdhg"])
def test_every_method_solves_and_certifies_infeasibility(method, backend):
    options = dict(method=method, backend=backend, tol=1e-8)
    result = solve(linear_program([-3, -2], [[1, 1], [2, 1]], [4, 6]), **options)
    assert_allclose([*result.x, *result.y, result.objective], [2, 2, 1, 1, -10], atol=1e-6)
    assert result.certificate is None
    assert solve(linear_program([1, 1], [[1, 1]], [-1]), **options).status == "infeasible"


def test_an_unbounded_result_holds_a_feasible_point_and_no_objective():
    result = solve(linear_program([-1, 0], A_eq=[[1, -1]], b_eq=[3]), tol=1e-8)
    assert (result.status, bool(result.converged)) == ("unbounded", False)
    assert result.objective.isnan()
    assert_allclose([result.x[0] - result.x[1], *result.certificate], [3, 1, 1], atol=1e-6)


def test_zero_tolerance_runs_on_without_a_verdict():
    result = solve(linear_program([1], [[1]], [-1]), tol=0, max_iter=50)
    assert (result.status, int(result.iterations)) == ("max_iter", 50)


def test_a_warm_start_is_accepted_only_if_it_is_optimal():
    program = linear_program([-3, -2], [[1, 1], [2, 1]], [4, 6])
    assert solve(program, x0=[2, 2], y0=[1, 1]).iterations == 0
    assert solve(linear_program([1], [[1]], [1]), x0=[1], y0=[-1]).x == 0
    assert solve(linear_program([0], [[1]], [1]), x0=[-1]).x >= 0


@pytest.mark.parametrize("spread", [0, 2])
@pytest.mark.parametrize(("rank", "form"), [(12, np.array), (4, sparse.csr_array)])
def test_quadratic_programs_in_any_units_match_clarabel(rank, form, spread):
    rng = np.random.default_rng(rank)
    root, A, c = rng.normal(size=(rank, 12)), rng.normal(size=(7, 12)), rng.normal(size=12)
    Q, b = root.T @ root, A @ rng.random(12)
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    expected = clarabel.DefaultSolver(
        sparse.csc_matrix(np.triu(Q)),
        c,
        sparse.csc_matrix(np.vstack([A, np.eye(12), -np.eye(12)])),
        np.concatenate([b, np.ones(12), np.zeros(12)]),
        [clarabel.ZeroConeT(2), clarabel.NonnegativeConeT(29)],
        settings,
    ).solve()

    units = 10 ** rng.uniform(-spread, spread, 12)
    Q, A, bounds = Q * units * units[:, None], A * units, np.outer(1 / units, (0, 1))
    program = quadratic_program(form(Q), c * units, A[2:], b[2:], A[:2], b[:2], bounds)
    result = solve(program, tol=1e-8, max_iter=10_000)
    assert result.converged
    assert float(result.objective) == pytest.approx(expected.obj_val, rel=1e-6)
    assert_allclose(result.x.numpy() * units, expected.x, atol=1e-4)


def test_weak_curvature_is_neither_slow_nor_unbounded():
    Q = np.diag([1, 1e-10])
    result = solve(quadratic_program(Q, [-1, -1], bounds=FREE), tol=1e-8, max_iter=500)
    assert_allclose(result.x, [1, 1e10], rtol=1e-6)


def test_quadratic_programs_without_a_solution():
    Q = [[1, -1], [-1, 1]]
    result = solve(quadratic_program(Q, [-1, 0], bounds=FREE), max_iter=10_000)
    assert result.status == "unbounded"
    assert_allclose(result.certificate, [1, 1], atol=1e-6)
    assert solve(quadratic_program(Q, [0, 0], [[1, 1]], [-1])).status == "infeasible"


@pytest.mark.parametrize(
    ("Q", "message"),
    [
        ([[1, 2], [2, 1]], "not positive semidefinite"),
        ([[1, 0], [0, -1e-3]], "not positive semidefinite"),
        ([[0, 1], [1, 0]], "not positive semidefinite"),
        ([[2, 1], [0, 2]], "must be symmetric"),
        ([[1, 1]], "must have shape"),
    ],
)
def test_a_bad_q_is_refused(Q, message):
    with pytest.raises(ValueError, match=message):
        quadratic_program(Q, [0, 0])


def test_the_convexity_check_forgives_rounding_and_reaches_large_matrices():
    root = torch.randn(3, 30, generator=torch.Generator().manual_seed(0))
    assert_allclose(Quadratic(root.T @ root).lipschitz, np.linalg.norm(root, 2) ** 2, rtol=1e-4)
    chain = sparse.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(3000, 3000))
    assert 8.99 < Quadratic(chain @ chain).lipschitz < 9.5
    with pytest.raises(ValueError, match="not positive semidefinite"):
        Quadratic(chain)


def test_quadratic_serves_a_batch_of_plain_problems():
    f2, sums = Quadratic(np.diag([1.0, 3.0])), torch.tensor([[4.0], [8.0]])
    problem = Problem(None, Equality(sums), np.ones((1, 2)), f2=f2, batch_shape=2)
    result = solve(problem, tol=1e-8)
    assert_allclose(result.x, [[3, 1], [6, 2]], atol=1e-6)
    assert_allclose(result.objective, [6, 24], rtol=1e-6)
