"""Each named method, with explicit steps, against its listing written out in NumPy."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pytest
import torch
from scipy import sparse

import torchpdhg
from torchpdhg import Problem, solve, theory
from torchpdhg._solver.methods.halpern import _LONGEST_SHARE
from torchpdhg.functions import L1, Box, Hinge, Linear, SquaredL2


@dataclass
class Case:
    """A problem, and the same one in NumPy. f2 = mu/2·‖x − 1‖² and g2* = nu/2·‖y‖²."""

    problem: Problem
    A: np.ndarray
    f: Callable
    prox_f: Callable
    g_star: Callable
    prox_g_star: Callable
    tau: float
    sigma: float
    x0: np.ndarray
    y0: np.ndarray
    mu: float = 0.0
    nu: float = 0.0

    def primal_step(self, x, y):
        return self.prox_f(x - self.tau * (self.mu * (x - 1) + self.A.T @ y), self.tau)

    def dual_step(self, x, y):
        return self.prox_g_star(y + self.sigma * (self.A @ x - self.nu * y), self.sigma)

    def step(self, x, y):
        """Algorithm 1: return z̄ and T(z)."""
        x_bar = self.primal_step(x, y)
        y_bar = self.dual_step(x_bar, y)
        return (x_bar, y_bar), (x_bar - self.tau * self.A.T @ (y_bar - y), y_bar)

    def lagrangian(self, x, y):
        smooth = self.mu * np.square(x - 1).sum() - self.nu * np.square(y).sum()
        return self.f(x) + smooth / 2 + y @ self.A @ x - self.g_star(y)

    def gap(self, z, beta):
        """G_β(z; z), from its definition."""
        (x, y), k_x, k_y = z, beta / self.tau, beta / self.sigma
        u = self.prox_f((k_x * x + self.mu - self.A.T @ y) / (k_x + self.mu), 1 / (k_x + self.mu))
        v = self.prox_g_star((k_y * y + self.A @ x) / (k_y + self.nu), 1 / (k_y + self.nu))
        penalty = k_x * np.square(u - x).sum() + k_y * np.square(v - y).sum()
        return self.lagrangian(x, v) - self.lagrangian(u, y) - penalty / 2

    def solve(self, iterations, **options):
        return solve(
            self.problem,
            tol=0,
            max_iter=iterations,
            tau=self.tau,
            sigma=self.sigma,
            x0=self.x0.reshape(self.problem.primal_shape),
            y0=self.y0.reshape(self.problem.dual_shape),
            **options,
        )


def shrink(x, threshold):
    return np.sign(x) * np.maximum(np.abs(x) - threshold, 0)


def small_program():
    A = np.array([[2.0, 4, 6, 7], [1, 1, 2, 2], [1, 2, 3, 3]])
    b, c = np.array([41.0, 17, 24]), np.array([-7.0, -9, -18, -17])
    step = 0.99 / np.linalg.norm(A, 2)
    return Case(
        Problem(Linear(c) + Box(lower=0.0), Box(upper=b), A),
        A,
        f=lambda x: c @ x,
        prox_f=lambda x, t: (x - t * c).clip(0),
        g_star=lambda y: b @ y,
        prox_g_star=lambda y, s: (y - s * b).clip(0),
        tau=step,
        sigma=step,
        x0=np.zeros(4),
        y0=np.zeros(3),
    )


def svm(mu=0.0, nu=0.0):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(12, 7)) * (rng.random((12, 7)) < 0.6)
    smooth = dict(f2=SquaredL2(mu, 1.0) if mu else None, g2=SquaredL2(1 / nu) if nu else None)
    norm = np.linalg.norm(A, 2)
    return Case(
        Problem(L1(0.3), Hinge(), sparse.csr_array(A), **smooth),
        A,
        f=lambda x: 0.3 * np.abs(x).sum(),
        prox_f=lambda x, t: shrink(x, 0.3 * t),
        g_star=np.sum,
        prox_g_star=lambda y, s: (y - s).clip(-1, 0),
        tau=0.5 / norm,
        sigma=1.2 / norm,
        x0=rng.normal(size=7),
        y0=-rng.random(12),
        mu=mu,
        nu=nu,
    )


def tv_l1():
    image = np.random.default_rng(0).random((5, 6))
    down, right = (np.eye(n, k=1) - np.diag(np.arange(n) < n - 1) for n in image.shape)
    data = image.ravel()

    def project(y, _):
        return y / np.tile(np.hypot(*y.reshape(2, -1)).clip(1), 2)

    return Case(
        torchpdhg.problems.denoising(image, lam=1.9),
        np.vstack([np.kron(down, np.eye(6)), np.kron(np.eye(5), right)]),
        f=lambda x: 1.9 * np.abs(x - data).sum(),
        prox_f=lambda x, t: data + shrink(x - data, 1.9 * t),
        g_star=lambda y: 0.0,
        prox_g_star=project,
        tau=0.1,
        sigma=1.2,
        x0=data,
        y0=np.zeros(60),
    )


CASES = {
    "program": (small_program, "torch"),
    "svm": (svm, "torch"),
    "f2": (lambda: svm(mu=0.4), "torch"),
    "g2": (lambda: svm(nu=0.2), "torch"),
    "f2 and g2": (lambda: svm(mu=0.4, nu=0.2), "torch"),
    "tv": (tv_l1, "torch"),
    "fused tv": (tv_l1, "numba"),
    "fused svm": (svm, "numba"),
}
every_case = pytest.mark.parametrize("name", CASES)


def mean(points):
    return tuple(np.mean(parts, axis=0) for parts in zip(*points, strict=True))


def pdhg(case):
    z = case.x0, case.y0
    while True:
        z_bar, z = case.step(*z)
        yield z_bar


def rapdhg(case, period):
    """Algorithms 2 and 3; with an infinite period, averaged PDHG."""
    z, bars = (case.x0, case.y0), []
    while True:
        z_bar, z = case.step(*z)
        bars.append(z_bar)
        yield mean(bars)
        if len(bars) == period:
            z, bars = mean(bars), []


def adaptive_rapdhg(case, events):
    """Algorithm 4. The mean starts afresh at a restart, whose gap is that of the better point."""
    z, bars, beta = (case.x0, case.y0), [], 1.0
    reference = case.gap(z, beta)
    while True:
        z_bar, z = case.step(*z)
        bars.append(z_bar)
        trial = min(1 / len(bars), 2 * beta)
        of_mean, of_last = case.gap(mean(bars), trial), case.gap(z_bar, trial)
        current = min(of_mean, of_last)
        yield mean(bars) if of_mean <= of_last else z_bar
        if current <= 0.5 * reference or reference <= 0.01 * current:
            events.add("halved" if current < reference else "safeguard")
            events.add("mean" if of_mean < of_last else "last")
            if 2 * beta < 1 / len(bars):
                events.add("beta held back")
            if of_mean <= of_last:
                z = mean(bars)
            bars, beta, reference = [], trial, current


def halpern(case, reflection):
    """z ← (k+1)/(k+2)·(z + ρ(ẑ − z)) + z⁰/(k+2), with ẑ = T(z) in Chambolle and Pock's form."""
    n = len(case.x0)
    z = anchor = np.concatenate([case.x0, case.y0])
    k, total, first = 0, 0, math.nan
    while True:
        y = case.dual_step(z[:n], z[n:])
        x = case.primal_step(z[:n] - case.tau * case.A.T @ (y - z[n:]), y)
        yield x, y
        hat, dx, dy = np.concatenate([x, y]), x - z[:n], y - z[n:]
        r = math.sqrt(dx @ dx / case.tau + dy @ dy / case.sigma)
        k, total = k + 1, total + 1
        if r <= 0.2 * first or k >= _LONGEST_SHARE * total:
            z, anchor, k, first = hat, hat, 0, r
        else:
            z = (k * (z + reflection * (hat - z)) + anchor) / (k + 1)


def assert_follows(listing, case, iterations, **options):
    """Compare the reported point with the listing's at every check."""
    seen = []
    case.solve(iterations, callback=seen.append, **options)
    expected = list(islice(listing, iterations))
    assert int(seen[-1].iterations) == iterations
    for result in seen:
        found = torch.cat([result.x.ravel(), result.y.ravel()])
        wanted = np.concatenate(expected[int(result.iterations) - 1])
        np.testing.assert_allclose(found, wanted, atol=1e-10, err_msg=str(result.iterations))
        assert (result.tau, result.sigma) == (case.tau, case.sigma)


@every_case
@pytest.mark.parametrize("check_every", [1, 7])
def test_pdhg(name, check_every):
    case, backend = CASES[name][0](), CASES[name][1]
    assert_follows(pdhg(case), case, 20, method="pdhg", check_every=check_every, backend=backend)


@every_case
def test_averaged_pdhg(name):
    case, backend = CASES[name][0](), CASES[name][1]
    assert_follows(rapdhg(case, math.inf), case, 25, method="apdhg", backend=backend)


@every_case
@pytest.mark.parametrize("period", [1, 5, 13])  # Checks come every ten iterations.
def test_rapdhg_with_a_fixed_period(name, period):
    case, backend = CASES[name][0](), CASES[name][1]
    listing = rapdhg(case, period)
    assert_follows(listing, case, 35, method="rapdhg", restart_every=period, backend=backend)


@every_case
def test_adaptive_rapdhg(name):
    case, backend, events = CASES[name][0](), CASES[name][1], set()
    listing = adaptive_rapdhg(case, events)
    assert_follows(listing, case, 40, method="rapdhg", check_every=1, backend=backend)
    assert "halved" in events


def test_adaptive_rapdhg_restarts_at_the_mean_or_goes_on():
    case, events = svm(), set()
    case.tau, case.sigma = case.tau * 10, case.sigma / 10
    listing = adaptive_rapdhg(case, events)
    assert_follows(listing, case, 55, method="rapdhg", check_every=1, backend="torch")
    assert events == {"halved", "mean", "last", "beta held back"}


def test_adaptive_rapdhg_restarts_when_the_gap_has_grown_a_hundredfold():
    # While x creeps towards the solution, the gap grows like 1/β.
    case, events = svm(mu=0.01), set()
    case.tau, case.sigma, case.x0 = case.tau / 100, case.sigma * 100, case.x0 * 10
    listing = adaptive_rapdhg(case, events)
    assert_follows(listing, case, 115, method="rapdhg", check_every=1, backend="torch")
    assert "safeguard" in events


@every_case
def test_halpern(name):
    case, backend = CASES[name][0](), CASES[name][1]
    # A step is nonexpansive up to this reflection (Condat, 2013).
    room = 1 - case.tau * case.sigma * case.problem.A.norm() ** 2
    reflection = 2 - max(case.tau * case.mu, case.sigma * case.nu / room) / 2
    listing = halpern(case, reflection)
    assert_follows(listing, case, 50, method="halpern", check_every=1, backend=backend)


def test_a_strongly_convex_concave_lagrangian_gets_the_optimal_steps_and_their_rate():
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(30, 20)), rng.normal(size=30)
    mu_f, mu_g, norm = 0.5, 1 / 4, np.linalg.norm(A, 2)
    problem = Problem(SquaredL2(mu_f), SquaredL2(1 / mu_g, b), A)
    options = dict(method="pdhg", balance=False, precondition=False, backend="torch")
    result = solve(problem, tol=0, max_iter=400, **options)
    assert float(result.tau) == pytest.approx(math.sqrt(mu_g / mu_f) / norm, rel=0.003)
    assert float(result.sigma) == pytest.approx(math.sqrt(mu_f / mu_g) / norm, rel=0.003)

    x = np.linalg.solve(A.T @ A + mu_f * mu_g * np.eye(20), A.T @ b)
    y = (A @ x - b) / mu_g
    start = mu_f * x @ x + mu_g * y @ y
    end = (
        mu_f * np.square(result.x.numpy() - x).sum() + mu_g * np.square(result.y.numpy() - y).sum()
    )
    assert end <= start * (1 + math.sqrt(mu_f * mu_g) / norm) ** -400


def test_restarts_solve_the_small_program_in_a_tenth_of_the_iterations():
    case = small_program()
    options = dict(tau=case.tau, sigma=case.sigma, tol=1e-9)
    restarted = [
        solve(case.problem, method="rapdhg", restart_every=period, **options)
        for period in (200, None)
    ]
    for result in restarted:
        assert result.converged
        np.testing.assert_allclose(result.x, [10, 0, 3.5, 0], atol=1e-5)
    budget = 10 * max(int(result.iterations) for result in restarted)
    assert not solve(case.problem, method="pdhg", max_iter=budget, **options).converged


def test_the_error_bound_of_the_small_program_grows_like_one_over_beta():
    case, points = small_program(), []
    case.solve(1500, method="pdhg", backend="torch", callback=lambda r: points.append((r.x, r.y)))
    solution, steps = ([10, 0, 3.5, 0], [2, 3, 0]), dict(tau=case.tau, sigma=case.sigma)
    coarse, fine = (
        theory.estimate_error_bound(case.problem, points, solution, beta=beta, **steps)
        for beta in (1.0, 0.1)
    )
    assert fine / coarse == pytest.approx(10, rel=0.05)
