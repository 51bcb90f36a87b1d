"""Ridge regression, min ½‖Ax − b‖² + 50‖x‖², where restarts have nothing to add."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from benchmarks._data import text_like
from benchmarks._timing import print_table

from experiments._figures import first_below, new_plot, save
from torchpdhg import Problem, io, solve, theory
from torchpdhg.functions import SquaredL2

_MU, _ITERATIONS = 100.0, 60
_LEVELS = (1e-4, 1e-8, 1e-12)


def restarted_fista(A: Any, b: np.ndarray, norm: float) -> list[float]:
    """Return the objective of each iterate, at the best fixed period 2e·√(L/μ)."""
    lipschitz = norm**2
    period = math.ceil(2 * math.e * math.sqrt(lipschitz / _MU))
    x = ahead = np.zeros(A.shape[1])
    objectives, t = [], 1.0
    for k in range(_ITERATIONS + 1):
        objectives.append((np.square(A @ x - b).sum() + _MU * x @ x) / 2)
        if k % period == 0:
            ahead, t = x, 1.0
        new_x = (lipschitz * ahead - A.T @ (A @ ahead - b)) / (lipschitz + _MU)
        new_t = (1 + math.sqrt(1 + 4 * t**2)) / 2
        x, ahead, t = new_x, new_x + (t - 1) / new_t * (new_x - x), new_t
    return objectives


def run(folder: Path, file: Path | None) -> None:
    A, b = text_like(72_309, 20_958, 3_700_000) if file is None else io.read_libsvm(file)
    name = "a seeded stand-in for real-sim" if file is None else file.name
    A, b = A.astype(np.float64), b.astype(np.float64)
    problem = Problem(SquaredL2(_MU), SquaredL2(offset=b), A)
    tau, sigma = theory.optimal_steps(_MU, 1.0, problem.A.norm())
    options: dict[str, Any] = dict(tau=tau, sigma=sigma, tol=0, max_iter=_ITERATIONS, check_every=1)
    methods = {"PDHG": "pdhg", "RAPDHG, adaptive": "rapdhg", "averaged PDHG": "apdhg"}
    curves = {
        label: solve(problem, method=method, **options).history.objective.numpy()
        for label, method in methods.items()
    }
    curves["restarted FISTA"] = np.array(restarted_fista(A, b, problem.A.norm()))

    optimum = float(solve(problem, tol=1e-14, max_iter=10_000).objective)
    errors = {label: values / optimum - 1 for label, values in curves.items()}
    title = f"Ridge regression on {name}"
    figure, (panel,) = new_plot(title, "iterations", "objective/optimum − 1")
    for (label, values), style in zip(errors.items(), ("-", "--", ":", "-."), strict=True):
        panel.plot(values, style, label=label)
    panel.set_ylim(1e-14, 1)
    save(figure, folder / "ridge.png")
    print(f"\n{title}, where ‖A‖² ≤ {problem.A.norm() ** 2:.0f}: iterations to a relative error")
    print_table(
        ["method", *(f"{level:.0e}" for level in _LEVELS)],
        (
            [label, *(first_below(range(len(values)), values, level) for level in _LEVELS)]
            for label, values in errors.items()
        ),
    )
