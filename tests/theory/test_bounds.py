"""Real iterates obey every bound, and the bounds are not empty."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchpdhg import Problem, smoothed_gap, solve, theory
from torchpdhg.functions import L1, Equality, Hinge, SquaredL2
from torchpdhg.theory import Constants, Toy

TOYS = [Toy(0.0, 0.3), Toy(0.05, 0.3), Toy(0.8, -0.4, tau=0.5, sigma=3.0), Toy(1.7, 0.3)]


def run(problem, constants, iterations=40, start=None, **options):
    """Return the paper's z_k and z̄_k from k = 0, as rows whose 2-norm is the V-norm."""
    tau, sigma, A = constants.tau, constants.sigma, problem.A.matrix.numpy()
    x0, y0 = start or (np.ones(A.shape[1]), -np.ones(A.shape[0]))
    bars = [(x0, y0)]
    solve(
        problem,
        **(dict(method="pdhg", check_every=1) | options),
        **dict(tol=0, max_iter=iterations, tau=tau, sigma=sigma, x0=x0, y0=y0, backend="torch"),
        callback=lambda result: bars.append((result.x.numpy(), result.y.numpy())),
    )
    x_bar, y = map(np.array, zip(*bars, strict=True))
    x = x_bar - tau * np.diff(y, axis=0, prepend=y[:1]) @ A
    return scaled(constants, x, y), scaled(constants, x_bar, y)


def scaled(constants, x, y):
    return np.hstack([x / math.sqrt(constants.tau), y / math.sqrt(constants.sigma)])


def squared(rows):
    return np.square(rows).sum(-1)


def assert_contracts(values, rate):
    assert rate < 1
    assert (values[1:] <= rate * values[:-1] + 1e-24).all()


@pytest.mark.parametrize(("mu", "nu"), [(0.0, 0.0), (1.5, 0.0), (0.0, 0.9), (1.2, 0.6)])
def test_an_iteration_is_averaged(mu, nu):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(4, 3))
    smooth = dict(f2=SquaredL2(mu), g2=SquaredL2(1 / nu) if nu else None)
    problem = Problem(L1(0.1), Hinge(3.0), 0.7 * A / np.linalg.norm(A, 2), **smooth)
    constants = Constants.of(problem, tau=1.0, sigma=1.0)
    assert (constants.primal_lipschitz, constants.dual_lipschitz) == pytest.approx((mu, nu))
    starts = [(rng.normal(size=3), rng.normal(size=4)) for _ in range(2)]
    apart = np.subtract(*(run(problem, constants, 15, start)[0] for start in starts))
    decrease = -np.diff(squared(apart))
    assert (decrease + 1e-13 >= constants.lam * squared(np.diff(apart, axis=0))).all()


@given(*[st.floats(0, 0.99)] * 3)
def test_lambda_and_a2_are_those_of_the_paper(gamma, alpha_f, share):
    alpha_g = share * (1 - gamma)
    constants = Constants(
        2.0, 0.5, math.sqrt(gamma), primal_lipschitz=alpha_f, dual_lipschitz=4 * alpha_g
    )
    root = math.sqrt((1 - alpha_f) ** 2 * gamma + ((1 - gamma) * alpha_f - alpha_g) ** 2 / 4)
    assert constants.lam == pytest.approx(
        1 - alpha_f - (alpha_g - (1 - gamma) * alpha_f) / 2 - root
    )
    a2 = max((2 * alpha_f - 1) / (1 - alpha_f), (2 * alpha_g - 1 + gamma) / (1 - alpha_g - gamma))
    assert constants.a2 == pytest.approx(a2)


@pytest.mark.parametrize("smooth", [False, True])
def test_strongly_convex_concave_rate(smooth):
    rng = np.random.default_rng(1)
    A, b, mu_f, mu_g = rng.normal(size=(6, 4)), rng.normal(size=6), 0.7, 0.2
    parts = dict(f=None, f2=SquaredL2(mu_f)) if smooth else dict(f=SquaredL2(mu_f))
    problem = Problem(g=SquaredL2(1 / mu_g, b), A=A, **parts)
    constants = Constants.of(
        problem, *theory.optimal_steps(mu_f, mu_g, problem.A.norm(), share=0.8)
    )
    x = np.linalg.solve(A.T @ A + mu_f * mu_g * np.eye(4), A.T @ b)
    errors = run(problem, constants)[0] - scaled(constants, x, (A @ x - b) / mu_g)
    assert_contracts(squared(errors), theory.strongly_convex_concave_rate(constants, mu_f, mu_g))


@pytest.mark.parametrize("tau", [0.2, 0.9])  # a₂ is negative, then positive.
def test_affine_constraint_rate(tau):
    rng = np.random.default_rng(2)
    A, b, weights = rng.normal(size=(2, 5)), rng.normal(size=2), np.linspace(1, 2, 5)
    problem = Problem(None, Equality(b), A, f2=SquaredL2(weights))
    singular = np.linalg.svd(A, compute_uv=False)
    constants = Constants.of(problem, tau, 0.5 / tau / singular[0] ** 2)
    y = -np.linalg.solve(A / weights @ A.T, b)
    errors = run(problem, constants)[0] - scaled(constants, -A.T @ y / weights, y)
    assert_contracts(squared(errors), theory.affine_constraint_rate(constants, 1, 2, singular[-1]))


@pytest.mark.parametrize("toy", TOYS)
def test_the_toy_problem_follows_its_matrix_and_obeys_each_rate(toy):
    constants = toy.constants
    errors = run(toy.problem, constants)[0] - scaled(constants, *toy.solution)
    plain = errors * np.sqrt([toy.tau, toy.sigma])
    np.testing.assert_allclose(plain[1:], plain[:-1] @ toy.matrix.T, atol=1e-12)
    far = np.linalg.norm(np.linalg.matrix_power(toy.matrix, 500), 2) ** (2 / 500)
    assert toy.exact_rate == pytest.approx(far, rel=0.01)

    best = theory.best_error_bound_rate(constants, toy.error_bound)
    assert_contracts(squared(errors), best.rate)
    assert_contracts(squared(errors), theory.subregularity_rate(constants, toy.subregularity))
    for beta in np.random.default_rng(0).lognormal(sigma=2, size=(200, 2)):
        assert best.rate <= theory.error_bound_rate(constants, beta, toy.error_bound(beta)) + 1e-5


@pytest.mark.parametrize("toy", TOYS)
def test_estimates_find_the_constants_of_the_toy_problem(toy):
    (x, y), steps, beta = toy.solution, dict(tau=toy.tau, sigma=toy.sigma), (0.3, 2.0)
    angles = np.linspace(0, math.pi, 120, endpoint=False)
    points = [([x + math.cos(t)], [y + math.sin(t)]) for t in angles]
    problem, solution = toy.problem, ([x], [y])
    found = theory.estimate_error_bound(
        problem, [solution, *points[::30]], solution, beta=beta, **steps
    )
    assert found == pytest.approx(toy.error_bound(beta))
    found = theory.estimate_subregularity(problem, points, solution, **steps)
    assert toy.subregularity * (1 - 1e-9) <= found <= toy.subregularity * 1.1
    gap = smoothed_gap(problem, [x + 1], [y + 2], beta=beta, center=solution, **steps)
    assert 2 * gap == pytest.approx(np.dot(toy.error_bounds(beta), [1 / toy.tau, 4 / toy.sigma]))


@pytest.mark.parametrize(
    "toy", [Toy(0.002, 0.03), Toy(0.06, 0.03), Toy(1.0, 0.1), Toy(0.02, 8.0, tau=4.0, sigma=1e-4)]
)
def test_slow_fast_rate(toy):
    constants = Constants(toy.tau, toy.sigma, toy.a)
    problem = Problem(SquaredL2(toy.mu), Equality(toy.b), np.array([[toy.a]]))
    bound = theory.best_slow_fast_rate(constants, toy.mu, toy.error_bounds)
    x, y = toy.solution
    for dx, dy in (1.0, 0.0), (0.0, 1.0):
        start = np.array([x + dx]), np.array([y + dy])
        errors = run(problem, constants, 25, start)[0] - scaled(constants, x, y)
        energy = squared(errors[1:]) + bound.step_weight * squared(np.diff(errors, axis=0))
        assert_contracts(energy, bound.rate)
    assert bound.rate < theory.best_error_bound_rate(constants, toy.error_bound).rate


def test_slow_fast_rate_proves_nothing_outside_its_assumptions():
    constants = Constants(1.0, 1.0, 0.1)
    assert theory.best_slow_fast_rate(constants, 0.0, lambda beta: (0.01, 0.1)).rate == 1

    def only_at_equal_betas(beta):
        return (0.21, 0.01) if beta[0] == beta[1] else (0.0, 0.0)

    assert theory.best_slow_fast_rate(constants, 0.2, only_at_equal_betas).rate == 1


@pytest.mark.parametrize("toy", [Toy(0.0, 0.1), Toy(1.7, 0.3)])
def test_each_period_of_rapdhg_halves_the_squared_distance(toy):
    constants, beta = toy.constants, 0.07
    period = theory.restart_period(constants, beta, toy.error_bound(beta))
    options = dict(method="rapdhg", restart_every=period, check_every=period)
    errors = run(toy.problem, constants, 3 * period, **options)[1] - scaled(
        constants, *toy.solution
    )
    assert_contracts(squared(errors), 0.5)


def test_rates_worked_out_on_paper():
    constants = Constants(1.0, 1.0, 0.5, primal_lipschitz=1.5)
    assert (constants.lam, constants.a2) == pytest.approx(((17 - math.sqrt(97)) / 32, 2))
    assert theory.restart_period(constants, beta=1.0, eta=0.1) == 80
    assert theory.restart_period(constants, beta=0.01, eta=0.1) == 200
    lam = constants.lam
    expected = 1 / (1 + lam / (3 * lam + 10) * 0.2 / (1 + 0.2 / lam))
    assert theory.error_bound_rate(constants, (0.1, 1.0), 0.2) == pytest.approx(expected)
    expected = 1 - 0.04 * lam / (0.2 * math.sqrt(3) + 2 + 1.5 * math.sqrt(3)) ** 2
    assert theory.subregularity_rate(constants, 0.2) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Constants(1.0, 1.0, 1.0), "reduce the steps"),
        (lambda: Constants(1.0, 1.0, 0.8, dual_lipschitz=1.0), "reduce the steps"),
        (lambda: Toy(2.0, 0.1), "reduce the steps"),
        (lambda: Toy(1.0, 0.0), "must be positive"),
        (lambda: Constants(math.nan, 1.0, 1.0), "tau"),
        (lambda: theory.optimal_steps(0.0, 1.0, 1.0), "mu_f"),
        (lambda: theory.error_bound_rate(TOYS[0].constants, (0.0, 1.0), 1.0), "positive beta"),
        (lambda: theory.subregularity_rate(TOYS[0].constants, -1.0), "eta"),
        (lambda: theory.restart_period(TOYS[0].constants, 1.0, 0.0), "eta"),
        (
            lambda: theory.estimate_subregularity(TOYS[0].problem, [], ([1], [0]), tau=1, sigma=1),
            "no point",
        ),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
