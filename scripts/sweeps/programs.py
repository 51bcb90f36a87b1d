"""Programs and hand-built problems of mixed scale, against HiGHS and Clarabel.

A program is drawn in moderate units, where the reference solves it, and is then disguised by powers
of two. Its numbers have few digits, so it is exactly the same program in either precision.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from scipy import linalg, optimize, sparse

from scripts.sweeps._verdict import Verdict
from torchpdhg import Problem, Result, problems, solve
from torchpdhg import functions as F

_SLACK = 10  # A KKT error only estimates the true one, which may be this many times `tol`.
_REFERENCE_ERROR, _ROUNDINGS = 1e-8, 30
_PROGRAM_ITERATIONS, _GENERAL_ITERATIONS = 100_000, 10_000
_HOPELESS_ITERATIONS = 2000  # A hand-built problem without a solution runs to its limit.
_BOUNDS = np.array([(0, np.inf), (0, np.inf), (-np.inf, np.inf), (-4, 4), (-np.inf, 4)])


@dataclass(frozen=True)
class Data:
    """min cᵀx + ½‖Rx‖², with Ax ≤ b, or Ax = b in the rows that are `equal`, and x in `bounds`."""

    c: np.ndarray
    R: np.ndarray
    A: np.ndarray
    b: np.ndarray
    equal: np.ndarray
    bounds: np.ndarray

    def in_units(self, rows: Any, columns: Any, money: float) -> "Data":
        """x is divided by `columns`, and the objective multiplied by `money`, a power of four."""
        return Data(
            self.c * columns * money,
            self.R * columns * money**0.5,
            self.A * np.reshape(rows, (-1, 1)) * columns,
            self.b * rows,
            self.equal,
            self.bounds / np.reshape(columns, (-1, 1)),
        )

    def beside(self, other: "Data") -> "Data":
        return Data(
            np.append(self.c, other.c),
            linalg.block_diag(self.R, other.R),
            linalg.block_diag(self.A, other.A),
            np.append(self.b, other.b),
            np.append(self.equal, other.equal),
            np.vstack([self.bounds, other.bounds]),
        )

    def constraints(self) -> tuple[np.ndarray, ...]:
        A, b, equal = self.A, self.b, self.equal
        return A[~equal], b[~equal], A[equal], b[equal], self.bounds


def check(seed: int) -> Verdict:
    rng = np.random.default_rng(seed)
    return _check_fit(rng) if seed % 5 == 4 else _check_program(rng, by_hand=seed % 5 == 3)


def _check_program(rng: np.random.Generator, by_hand: bool) -> Verdict:
    aim = rng.choice(["feasible", "infeasible", "unbounded"], p=[0.6, 0.2, 0.2])
    quadratic = rng.random() < 0.15
    data = _draw(rng, aim, quadratic)
    status, optimum = _reference(data)
    notes = ["QP" if quadratic else "LP", f"{data.A.shape[0]} × {data.A.shape[1]}", status]
    if rng.random() < 0.5:  # A second program, whose solution or multipliers are far larger.
        other = _draw(rng, "feasible", False, most=3)
        size, price = 4.0 ** rng.integers(5, 13, 2) ** rng.permutation([1, rng.integers(2)])
        data = data.beside(other.in_units(size, 1 / size, size * price))
        optimum += size * price * _reference(other)[1]
        notes.append(f"beside one of size {size:.0e} and price {price:.0e}")
    if status != "unbounded" and rng.random() < 0.3:
        big = 2.0 ** rng.integers(30, 50)
        data = replace(data, bounds=np.nan_to_num(data.bounds, posinf=big, neginf=-big))
        notes.append(f"bounds of {big:.0e}")
    spread = rng.choice([0, 3, 10])
    rows, columns = (2.0 ** rng.integers(-spread, spread + 1, size) for size in data.A.shape)
    money = 4.0 ** rng.integers(-spread, spread + 1)
    disguised, optimum = data.in_units(rows, columns, money), optimum * money
    notes.append(f"in units within 2^±{spread}")

    if by_hand:
        dtype, tol = _precision(rng)
        problem = _by_hand(disguised, dtype)
        limit = _GENERAL_ITERATIONS if status == "converged" else _HOPELESS_ITERATIONS
        notes.append(f"as a Problem in {dtype}")
    else:
        tol, limit = rng.choice([1e-4, 1e-6, 1e-8]), _PROGRAM_ITERATIONS
        Q = disguised.R.T @ disguised.R
        problem = problems.quadratic_program(Q, disguised.c, *disguised.constraints())
    result = solve(problem, tol=float(tol), max_iter=limit)

    x, fault = result.x.double().numpy(), None
    if result.status in ("converged", "infeasible", "unbounded") and result.status != status:
        fault = f"it is {status}"
    elif status == "converged":
        # The optimum may be zero, or the small difference of large terms.
        terms = np.abs(disguised.c) @ (np.abs(x) + 1 / columns) or money
        fault = _false_claim(result, optimum, tol, tol * terms, _noise(result) * terms)
        fault = fault or (_violation(data, x * columns, tol) if result.converged else None)
    kind = "program as a Problem" if by_hand else "program"
    truth = "with a solution" if status == "converged" else status
    return Verdict(f"{', '.join(notes)}, tol {tol:g}", f"{kind}, {truth}: {result.status}", fault)


def _draw(rng: np.random.Generator, aim: str, quadratic: bool, most: int = 25) -> Data:
    """Build a program around a solution, which may be degenerate, and then spoil it if asked."""
    m, n = rng.integers(1, rng.choice([3, most]) + 1, 2)
    A = _numbers(rng, (m, n), rng.choice([0.2, 0.5, 1.0]))
    R = _numbers(rng, (rng.integers(1, n + 1) if quadratic else 0, n), 0.5)
    bounds, equal = _BOUNDS[rng.integers(len(_BOUNDS), size=n)], rng.random(m) < 0.25
    x = (4 * _numbers(rng, n, 0.8)).clip(*bounds.T)
    slack = np.abs(_numbers(rng, m, 0.5)) * ~equal
    y = _numbers(rng, m, 0.8) * (slack == 0)
    y = np.where(equal, y, np.abs(y))
    at_bound = 1.0 * (x == bounds[:, 0]) - (x == bounds[:, 1])
    c = np.abs(_numbers(rng, n, 0.8)) * at_bound - A.T @ y - R.T @ R @ x
    data, margin = Data(c, R, A, A @ x + slack, equal, bounds), 2.0 ** -rng.integers(0, 4)
    if aim == "infeasible":  # A new row contradicts a sum of others.
        weights = 1.0 * (rng.permutation(m) < 3)
        A, b = np.vstack([A, -weights @ A]), np.append(data.b, -weights @ data.b - margin)
        return replace(data, A=A, b=b, equal=np.append(equal, False))
    if aim == "unbounded":  # Two new columns cancel each other in all but their costs.
        column = _numbers(rng, (m, 1), 0.5)
        return Data(
            np.append(c, [1, -1 - margin]),
            np.pad(R, ((0, 0), (0, 2))),
            np.hstack([A, column, -column]),
            data.b,
            equal,
            np.vstack([bounds, _BOUNDS[:2]]),
        )
    return data


def _numbers(rng: np.random.Generator, shape: Any, density: float) -> np.ndarray:
    return np.round(8 * rng.normal(size=shape)) / 8 * (rng.random(shape) < density)


def _reference(data: Data) -> tuple[str, float]:
    """Return the right status, and the optimum if there is one."""
    if not data.R.any():
        answer = optimize.linprog(data.c, *data.constraints(), options={"presolve": False})
        if answer.status != 4:  # HiGHS leaves a few undecided.
            status = {0: "converged", 2: "infeasible", 3: "unbounded"}[answer.status]
            return status, answer.fun if answer.success else np.nan
    x, (lower, upper) = cp.Variable(len(data.c)), data.bounds.T
    sides = [(data.A, data.b), (-data.A[data.equal], -data.b[data.equal])]
    sides += [(np.eye(len(lower)), upper), (-np.eye(len(lower)), -lower)]
    G, h = (np.concatenate(parts) for parts in zip(*sides, strict=True))
    objective = data.c @ x + (cp.sum_squares(data.R @ x) / 2 if data.R.any() else 0)
    value = _clarabel(objective, [G[h < np.inf] @ x <= h[h < np.inf]])
    return {np.inf: "infeasible", -np.inf: "unbounded"}.get(value, "converged"), value


def _clarabel(objective: Any, constraints: list[Any]) -> float:
    problem = cp.Problem(cp.Minimize(objective), constraints)
    with warnings.catch_warnings(action="ignore"):
        try:
            return problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-11, tol_feas=1e-11)
        except cp.SolverError:  # About one in a thousand is beyond it.
            return problem.solve(cp.SCS, eps=1e-9)


def _by_hand(data: Data, dtype: torch.dtype) -> Problem:
    f = F.Box(*data.bounds.T) + F.Linear(data.c)
    lower, A = np.where(data.equal, data.b, -np.inf), sparse.csr_array(data.A)
    if not data.R.any():
        return Problem(f, F.Box(lower, data.b), A, dtype=dtype)
    return Problem(f, [F.Box(lower, data.b), F.SquaredL2()], [A, data.R], dtype=dtype)


def _violation(data: Data, x: np.ndarray, tol: float) -> str | None:
    """In the moderate units, a row is judged by its own terms and by one."""
    excess = data.A @ x - data.b
    excess = np.where(data.equal, np.abs(excess), excess)
    errors = excess / (1 + np.abs(data.b) + np.abs(data.A) @ np.abs(x))
    if errors.max() <= _SLACK * tol:
        return None
    return f"row {errors.argmax()} is violated by {errors.max():.1e} of its size"


def _check_fit(rng: np.random.Generator) -> Verdict:
    """A loss with a penalty, whose optimum may be zero, or tiny beside the first objective."""
    (m, n), (dtype, tol) = rng.integers(2, 25, 2), _precision(rng)
    spread = rng.choice([0, 0, 3])
    A = _numbers(rng, (m, n), 0.7) * 2.0 ** rng.integers(-spread, spread + 1, (m, 1))
    noise, weight = rng.choice([0, 2.0**-10, 1]), 2.0 ** rng.integers(-20, 3)
    b = A @ _numbers(rng, n, 0.5) + noise * _numbers(rng, m, 1.0)
    b[0] += rng.choice([0, 0, 2.0**12])
    b, size = np.float32(b).astype(float), 2.0 ** rng.choice([0, 0, -12, 12])
    loss, penalty = rng.choice(list(_LOSSES)), rng.choice(list(_PENALTIES))

    x, ((g, of_Ax), (f, of_x)) = cp.Variable(n), (_LOSSES[loss], _PENALTIES[penalty])
    objective = of_Ax(A @ x - b) + weight * of_x(x)
    _clarabel(objective / (weight if penalty != "none" else 1), [])
    parts = g(b * size, size) | f(weight, size)
    problem = Problem(**{"f": None, **parts}, A=A, dtype=dtype)
    result = solve(problem, tol=tol, max_iter=_GENERAL_ITERATIONS)

    # The value at the reference's x bounds the optimum from above, however accurate that x is.
    optimum, ours = float(objective.value), result.x.double().numpy() / size
    terms = np.abs(A) @ np.abs(ours) + np.abs(b) + np.abs(b).mean()
    zero = float(of_Ax(_SLACK * max(tol**2, _noise(result)) * terms).value)
    slopes = np.abs(result.y.double().numpy()) * size
    noisy = zero + _noise(result) * (optimum + slopes @ terms)
    fault = _false_claim(result, optimum, tol, zero, noisy, one_sided=True)
    name = f"{loss} + {weight:.0e} {penalty}, {m} × {n}, noise {noise:g}, size {size:g}, {dtype}"
    return Verdict(f"{name}, tol {tol:g}", f"fit as a Problem: {result.status}", fault)


# name: (the parts of a `Problem` whose x is multiplied by `size`, the same in CVXPY)
_Terms = dict[str, tuple[Callable[..., dict[str, Any]], Callable[[Any], Any]]]
_LOSSES: _Terms = {
    "ℓ2²": (lambda b, size: dict(g=F.SquaredL2(size**-2, b)), lambda r: cp.sum_squares(r) / 2),
    "ℓ1": (lambda b, size: dict(g=F.L1(1 / size, b)), cp.norm1),
    "ℓ2": (lambda b, size: dict(g=F.L21(1 / size, dim=0).translated(b)), cp.norm2),
    "Huber through g2": (
        lambda b, size: dict(g=F.L1(1 / size, b), g2=F.SquaredL2(size**-2)),
        lambda r: cp.sum(cp.huber(r, 1)) / 2,
    ),
}
_PENALTIES: _Terms = {
    "none": (lambda weight, size: {}, lambda x: 0),
    "ℓ1": (lambda weight, size: dict(f=F.L1(weight / size)), cp.norm1),
    "ℓ2": (lambda weight, size: dict(f=F.L21(weight / size, dim=0)), cp.norm2),
    "ℓ2² as f2": (
        lambda weight, size: dict(f2=F.SquaredL2(weight / size**2)),
        lambda x: cp.sum_squares(x) / 2,
    ),
    "ℓ1 without a conjugate": (lambda weight, size: dict(f=_own_l1(weight / size)), cp.norm1),
}


def _own_l1(weight: float) -> F.Function:
    return F.Custom(
        lambda x: weight * x.abs().sum(), lambda x, step: x - x.clamp(-step * weight, step * weight)
    )


def _precision(rng: np.random.Generator) -> tuple[torch.dtype, float]:
    return [(torch.float32, 1e-4), (torch.float64, 1e-4), (torch.float64, 1e-6)][rng.integers(3)]


def _noise(result: Result) -> float:
    return _ROUNDINGS * torch.finfo(result.x.dtype).eps


def _false_claim(
    result: Result, optimum: float, tol: float, zero: float, noise: float, one_sided: bool = False
) -> str | None:
    """An objective below `zero` counts as zero, and `noise` is what rounding adds to it."""
    objective, gap = result.history.objective.numpy(), result.history.gap.numpy()
    proven = np.isfinite(gap)
    bound = (objective[proven] - gap[proven] * np.abs(objective[proven])).max(initial=-np.inf)
    if bound > optimum + noise + _REFERENCE_ERROR * abs(optimum):
        return f"the bound {bound:.9g} is above the optimum {optimum:.9g}"
    if result.converged and tol < gap[-1] < np.inf:
        return f"it converged with a gap of {gap[-1]:.1e}"
    error = objective[-1] - optimum if one_sided else abs(objective[-1] - optimum)
    allowed = (1 if proven[-1] else _SLACK) * tol * max(abs(optimum), abs(objective[-1]))
    if result.converged and error > allowed + max(noise, zero * (abs(optimum) <= zero)):
        return f"it converged at {objective[-1]:.9g}, but the optimum is {optimum:.9g}"
    return None
