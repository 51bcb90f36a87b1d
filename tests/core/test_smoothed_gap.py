"""The smoothed gap against closed forms, and the properties that the paper proves."""

import math
from fractions import Fraction
from itertools import pairwise, product

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

import torchpdhg
from torchpdhg import Problem, smoothed_gap, solve
from torchpdhg.functions import L1, L21, Box, Custom, Equality, Linear, SquaredL2
from torchpdhg.operators import Gradient

INF = math.inf
TAU, SIGMA = 0.3, 0.7
STEPS = dict(tau=TAU, sigma=SIGMA)

# The paper's small linear program.
A = np.array([[2.0, 4, 6, 7], [1, 1, 2, 2], [1, 2, 3, 3]])
B, C = np.array([41.0, 17, 24]), np.array([-7.0, -9, -18, -17])
X_STAR, Y_STAR = np.array([10, 0, 3.5, 0]), np.array([2.0, 3, 0])


def program():
    return Problem(Linear(C) + Box(lower=0.0), Box(upper=B), A)


def gap(*arguments, **options):
    return float(smoothed_gap(*arguments, **STEPS, **options))


def appendix_gap(data, z, centre, beta):
    """The appendix's formula, in exact arithmetic."""
    exact = np.vectorize(Fraction, otypes=[object])
    (matrix, b, c), (equal, free) = map(exact, data[:3]), data[3:]
    x, y, x_dot, y_dot = map(exact, (*z, *centre))
    k_x, k_y = Fraction(beta[0]) / Fraction(TAU), Fraction(beta[1]) / Fraction(SIGMA)

    def envelope(slope, middle, kappa, unsigned):
        signed = kappa / 2 * (np.maximum(0, middle + slope / kappa) ** 2 - middle**2)
        return np.where(unsigned, slope * middle + slope**2 / (2 * kappa), signed).sum()

    primal = c @ x + envelope(matrix @ x - b, y_dot, k_y, equal)
    return float(primal + b @ y + envelope(-(matrix.T @ y + c), x_dot, k_x, free))


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("beta", list(product([0.0, 0.2, INF], [1e-3, 5.0, INF])))
def test_toy_problem_has_its_closed_form(beta, smooth):
    mu, a, b = 0.4, 1.5, 2.0
    parts = dict(f=None, f2=SquaredL2(mu)) if smooth else dict(f=SquaredL2(mu))
    toy = Problem(g=Equality(b), A=np.array([[a]]), **parts)
    x, y, dx, dy = b / a, -mu * b / a**2, 0.7, -1.3
    expected = (mu + SIGMA * a**2 / beta[1]) * dx**2 / 2 + (a * dy) ** 2 / (mu + beta[0] / TAU) / 2
    found = gap(toy, [x + dx], [y + dy], beta=beta, center=([x], [y]))
    assert found == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("beta", [(1e-6, 1e-3), (0.5, 2.0), (1e3, 1.0), (1e14, 1e12)])
@pytest.mark.parametrize("seed", range(3))
def test_linear_programs_have_the_formula_of_the_appendix(seed, beta):
    rng = np.random.default_rng(seed)
    matrix, b, c = rng.normal(size=(4, 6)), rng.normal(size=4), rng.normal(size=6)
    equal, free = np.arange(4) < 2, np.arange(6) < 2
    problem = Problem(
        Linear(c) + Box(lower=np.where(free, -INF, 0)), Box(np.where(equal, b, -INF), b), matrix
    )

    def draw():
        x, y = rng.normal(size=6), rng.normal(size=4)
        return np.where(free, x, x.clip(0)), np.where(equal, y, y.clip(0))

    z = draw()
    for centre in z, draw():
        expected = appendix_gap((matrix, b, c, equal, free), z, centre, beta)
        found = gap(problem, *z, beta=beta, center=centre)
        assert found == pytest.approx(expected, rel=1e-9, abs=1e-12)


@pytest.mark.parametrize("distance", [1e-3, 1e-6, 1e-9, 1e-11])
@pytest.mark.parametrize("self_centred", [False, True])
def test_it_stays_accurate_near_the_solution(distance, self_centred):
    # The objective's own rounding error is 3e-14, and the last gap is about 1e-19.
    z = X_STAR + distance * np.array([1, 0, -2, 0]), Y_STAR + distance * np.array([-1, 3, 0])
    centre = z if self_centred else (X_STAR, Y_STAR)
    expected = appendix_gap((A, B, C, False, False), z, centre, (0.1, 0.1))
    found = gap(program(), *z, beta=0.1, center=centre)
    assert found == pytest.approx(expected, rel=1e-14 / distance, abs=0)


@pytest.mark.parametrize("beta", [1e-3, 1.0, (0.1, 10.0), 1e3])
def test_it_is_positive_except_at_saddle_points(beta):
    problem, rng = program(), np.random.default_rng(0)
    assert gap(problem, X_STAR, Y_STAR, beta=beta) == pytest.approx(0, abs=1e-24)
    for scale in np.geomspace(1e-9, 10, 11):
        x = (X_STAR + scale * rng.normal(size=4)).clip(0)
        y = (Y_STAR + scale * rng.normal(size=3)).clip(0)
        for z, centre in product([(x, y), (x, Y_STAR), (X_STAR, y)], [None, (X_STAR, Y_STAR)]):
            assert gap(problem, *z, beta=beta, center=centre) > 0


def test_it_is_zero_on_a_whole_set_of_saddle_points():
    problem = Problem(L1(), Equality(1.0), np.ones((1, 2)))
    for share in 0.0, 0.25, 1.0:
        assert gap(problem, [share, 1 - share], [-1.0], beta=1.0, center=([0.5, 0.5], [-1])) == 0
    assert gap(problem, [1.5, -0.5], [-1.0], beta=1.0) > 0


def test_it_falls_from_the_duality_gap_to_a_difference_of_lagrangians():
    x, y = np.array([1.0, 2, 0, 1]), np.array([4.0, 3, 1])  # both feasible
    betas = [0.0, 1e-9, 1e-2, 1.0, 1e2, 1e15, INF]
    gaps = [gap(program(), x, y, beta=beta, center=(X_STAR, Y_STAR)) for beta in betas]
    difference = C @ x + Y_STAR @ (A @ x - B) - C @ X_STAR - y @ (A @ X_STAR - B)
    assert gaps[:2] == pytest.approx([C @ x + B @ y] * 2)
    assert gaps[-2:] == pytest.approx([difference] * 2)
    assert all(later <= earlier + 1e-12 for earlier, later in pairwise(gaps))


@pytest.mark.parametrize("beta", [0.0, 1.0, INF])
def test_it_is_infinite_outside_the_domains(beta):
    assert gap(program(), X_STAR - 1, Y_STAR, beta=beta) == INF
    assert gap(program(), X_STAR, Y_STAR - 1, beta=beta) == INF


def test_a_dual_infeasibility_must_smooth_x_and_not_y():
    y = Y_STAR / 2
    delta = np.linalg.norm((A.T @ y + C).clip(max=0))
    assert gap(program(), X_STAR, y, beta=(0.0, delta)) == INF
    assert gap(program(), X_STAR, y, beta=(delta, 0.0)) < INF


@pytest.mark.parametrize("quadratic", [True, False])
def test_smooth_terms_give_an_upper_bound_that_is_exact_for_quadratics(quadratic):
    rng = np.random.default_rng(1)
    matrix = rng.normal(size=(3, 2))
    x, y, x_dot, y_dot = (rng.uniform(-1, 1, size) for size in (2, 3, 2, 3))
    u, v = (np.full(2, 2.0), np.full(3, 0.5)) if quadratic else ([0.0, 3.0], [0.5, 1.0, 4.0])
    f2, g2 = SquaredL2(np.array(u), 1.0), SquaredL2(np.array(v))
    problem = Problem(Box(-1.0, 1.0), L1(), matrix, f2=f2, g2=g2)

    def lagrangian(x, y):
        return np.dot(u, (x - 1) ** 2) / 2 + y @ matrix @ x - (y**2 / v).sum() / 2

    def negated(w):
        penalty = np.square(w[:2] - x_dot).sum() / TAU + np.square(w[2:] - y_dot).sum() / SIGMA
        return lagrangian(w[:2], y) - lagrangian(x, w[2:]) + 0.25 * penalty / 2

    expected = -minimize(negated, np.zeros(5), bounds=[(-1, 1)] * 5, tol=1e-13).fun
    found = gap(problem, x, y, beta=0.25, center=(x_dot, y_dot))
    assert found == pytest.approx(expected, abs=1e-8) if quadratic else expected < found < INF
    result = solve(problem, tol=1e-10, stop="kkt", backend="torch")
    assert 0 <= gap(problem, result.x, result.y, beta=0.25) < 1e-15


@pytest.mark.parametrize("stacked", [False, True])
def test_groups_count_whole_also_inside_a_stack(stacked):
    rng = np.random.default_rng(0)
    D, x, y = Gradient((4, 5)), rng.normal(size=(4, 5)), rng.uniform(-0.7, 0.7, (2, 4, 5))
    Ax, ATy = D(torch.from_numpy(x)).numpy(), D.adjoint(torch.from_numpy(y)).numpy()
    best = y + SIGMA * Ax
    best /= np.hypot(*best).clip(1)
    expected = (Ax * (best - y)).sum() - np.square(best - y).sum() / (2 * SIGMA)
    expected += TAU / 2 * np.square(ATy).sum()
    g, A, y = ([L21()], [D], y.ravel()) if stacked else (L21(), D, y)
    problem = Problem(None, g, A, dtype=torch.float64)
    assert gap(problem, x, y, beta=1.0) == pytest.approx(expected, rel=1e-12)


def test_adaptive_restarts_take_a_norm_under_constraints_to_full_precision():
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(8, 12))
    problem = Problem(L21(), Equality(rng.normal(size=8)), matrix)
    assert solve(problem, method="rapdhg", tol=1e-13, max_iter=3000, backend="torch").converged


def test_each_sample_of_a_batch_has_its_own_gap(device):
    generator = torch.Generator().manual_seed(0)
    images = torch.rand(2, 3, 6, 5, generator=generator).to(device)
    problem = torchpdhg.problems.denoising(images, 0.2, fidelity="l2")
    result = solve(problem, tol=0, max_iter=5, backend="torch")
    gaps = smoothed_gap(problem, result.x, result.y, beta=0.5)
    alone = [
        smoothed_gap(torchpdhg.problems.denoising(image, 0.2, fidelity="l2"), x, y, beta=0.5)
        for image, x, y in zip(images, result.x, result.y, strict=True)
    ]
    torch.testing.assert_close(gaps, torch.stack(alone))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(beta=-1.0), "beta"),
        (dict(beta=(1.0, math.nan)), "beta"),
        (dict(beta=(1.0, 1.0, 1.0)), "pair"),
        (dict(beta=1.0, tau=0.0), "steps"),
        (dict(beta=1.0, center=(Y_STAR, X_STAR)), "shape"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        smoothed_gap(program(), X_STAR, Y_STAR, **options)


def l1_without_conjugate():
    return Custom(lambda x: x.abs().sum(), lambda x, step: x - x.clamp(-step, step))


def test_g_needs_a_conjugate():
    problem = Problem(SquaredL2(offset=1.0), l1_without_conjugate(), A)
    with pytest.raises(TypeError, match="conjugate of g"):
        smoothed_gap(problem, X_STAR, Y_STAR, beta=1.0)
    with pytest.raises(TypeError, match="conjugate of g"):
        solve(problem, stop="smoothed_gap", backend="torch")


def test_f_needs_a_conjugate_only_without_smoothing():
    known, unknown = (Problem(f, Box(upper=B), A) for f in (L1(), l1_without_conjugate()))
    expected = gap(known, X_STAR, Y_STAR, beta=0.1)
    assert gap(unknown, X_STAR, Y_STAR, beta=0.1) == pytest.approx(expected)
    with pytest.raises(TypeError, match="conjugate of f"):
        gap(unknown, X_STAR, Y_STAR, beta=0.0)


class TestAsStoppingRule:
    @pytest.mark.parametrize("iterations", [1, 3, 40, 200])
    def test_beta_is_the_infeasibility(self, iterations):
        steps = dict(tau=0.05, sigma=0.1)
        options = dict(method="pdhg", tol=0, max_iter=iterations, backend="torch", **steps)
        result = solve(program(), stop="smoothed_gap", **options)
        x, y = result.x.numpy(), result.y.numpy()
        beta = np.linalg.norm((A.T @ y + C).clip(max=0)), np.linalg.norm((A @ x - B).clip(0))
        expected = smoothed_gap(program(), x, y, beta=beta, **steps) / max(1, abs(result.objective))
        assert float(result.residual) == pytest.approx(float(expected))

    @pytest.mark.parametrize("method", ["auto", "rapdhg"])
    def test_it_solves_a_linear_program(self, method):
        result = solve(program(), method=method, stop="smoothed_gap", tol=1e-10, backend="torch")
        assert result.converged
        assert result.residual <= 1e-10 < result.history.residual[-2]
        np.testing.assert_allclose(result.x, X_STAR, atol=1e-5)
        np.testing.assert_allclose(result.y, Y_STAR, atol=1e-5)

    @pytest.mark.parametrize("f", [L1(), l1_without_conjugate()])
    def test_it_solves_a_lasso(self, f):
        problem = Problem(f, SquaredL2(offset=np.array([3.0, 0.25, -2.0])), 2 * np.eye(3))
        result = solve(problem, stop="smoothed_gap", tol=1e-12, backend="torch")
        assert result.converged
        np.testing.assert_allclose(result.x, [1.25, 0, -0.75], atol=1e-6)

    def test_it_stops_each_image_of_a_batch_near_its_optimum(self):
        images = torch.rand(2, 1, 12, 12, generator=torch.Generator().manual_seed(0))
        problem = torchpdhg.problems.denoising(images)
        result = solve(problem, stop="smoothed_gap", tol=1e-5, backend="torch")
        assert result.converged.all()
        assert (result.gap < 1e-3).all()
