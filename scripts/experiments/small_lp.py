"""PDHG and RAPDHG on a linear program with four variables, and its error bound η̂(β)."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from benchmarks._timing import print_table

from experiments._figures import new_plot, save
from torchpdhg import Problem, solve, theory
from torchpdhg.functions import Box, Linear

_SOLUTION = np.array([10, 0, 3.5, 0]), np.array([2.0, 3, 0])
_PAPER_ETA = {1: 0.00018, 0.1: 0.00183, 0.01: 0.01829, 0.001: 0.14474}
_PERIOD, _PERIOD_BETA = 200, 0.01
_METHODS: dict[str, dict[str, Any]] = {
    "PDHG": dict(method="pdhg", check_every=30),
    f"RAPDHG, period {_PERIOD}": dict(method="rapdhg", restart_every=_PERIOD, check_every=10),
    "RAPDHG, adaptive": dict(method="rapdhg", check_every=1),
    "RAPDHG, adaptive, default checks": dict(method="rapdhg"),
    "restarted Halpern": dict(method="halpern", check_every=10),
}


def program() -> Problem:
    matrix = np.array([[2.0, 4, 6, 7], [1, 1, 2, 2], [1, 2, 3, 3]])
    cost = Linear(np.array([-7.0, -9, -18, -17]))
    return Problem(cost + Box(lower=0.0), Box(upper=np.array([41.0, 17, 24])), matrix)


class Trace(NamedTuple):
    """The checks of one run."""

    iterations: np.ndarray
    points: list[tuple[np.ndarray, np.ndarray]]

    @property
    def errors(self) -> np.ndarray:
        return np.square([np.concatenate(z) - np.concatenate(_SOLUTION) for z in self.points]).sum(
            1
        )

    @property
    def rate(self) -> float:
        """The rate of the squared distance, fitted to the later half."""
        half = len(self.points) // 2
        return np.exp(np.polyfit(self.iterations[half:], np.log(self.errors[half:]), 1)[0])


def trace(problem: Problem, **options: Any) -> Trace:
    points = []
    result = solve(
        problem,
        tol=1e-9,
        max_iter=10**6,
        callback=lambda now: points.append((now.x.numpy(), now.y.numpy())),
        **options,
    )
    return Trace(result.history.iterations[1:].numpy(), points)


def predict(problem: Problem, pdhg: Trace, step: float) -> dict[str, float]:
    """Print the constants that a run of PDHG shows, and return the rates that they predict."""
    run, steps = (problem, pdhg.points, _SOLUTION), dict(tau=step, sigma=step)
    constants = theory.Constants.of(problem, **steps)
    etas = {beta: theory.estimate_error_bound(*run, beta=beta, **steps) for beta in _PAPER_ETA}
    subregularity = theory.estimate_subregularity(*run, **steps)
    print(f"\nτ = σ = {step * constants.norm:.2f}/‖A‖, metric subregularity {subregularity:.4f}")
    print_table(
        ["β", "η̂(β), paper", "η̂(β), measured", "restart period"],
        (
            [beta, _PAPER_ETA[beta], f"{eta:.5f}", theory.restart_period(constants, beta, eta)]
            for beta, eta in etas.items()
        ),
    )
    period = theory.restart_period(constants, _PERIOD_BETA, etas[_PERIOD_BETA])
    rates = {
        "PDHG by subregularity": theory.subregularity_rate(constants, subregularity),
        "PDHG by the error bound": min(
            theory.error_bound_rate(constants, *bound) for bound in etas.items()
        ),
        "RAPDHG by the error bound": 0.5 ** (1 / period),
    }
    rows = {"PDHG, measured": pdhg.rate} | rates
    print_table(["", "1 − rate"], ([name, f"{1 - rate:.1e}"] for name, rate in rows.items()))
    return rates


def run(folder: Path) -> None:
    problem = program()
    step = 0.99 / problem.A.norm()
    runs = {name: trace(problem, tau=step, sigma=step, **how) for name, how in _METHODS.items()}
    print_table(
        ["method", "iterations", "1 − rate"],
        ([name, f"{r.iterations[-1]:,}", f"{1 - r.rate:.1e}"] for name, r in runs.items()),
    )
    predictions = predict(problem, runs["PDHG"], step)
    # The paper does not give its steps; these have its η̂(1).
    short = 0.53 / problem.A.norm()
    predict(problem, trace(problem, method="pdhg", tau=short, sigma=short), short)

    title = "Small linear program, τ = σ = 0.99/‖A‖; broken lines are predictions"
    figure, panels = new_plot(title, "iterations", "‖z − z*‖²", "the same, enlarged")
    span, start = (
        np.arange(runs["PDHG"].iterations[-1], step=100),
        np.square(np.concatenate(_SOLUTION)).sum(),
    )
    for panel in panels:
        for name, r in runs.items():
            panel.plot(r.iterations, r.errors, label=name, linewidth=1)
        for (name, rate), style in zip(predictions.items(), ("k:", "C0--", "C1--"), strict=True):
            panel.plot(span, start * rate**span, style, label=name, linewidth=1)
        panel.set_ylim(1e-16, 1e4)
    panels[1].set_xlim(0, 4000)
    save(figure, folder / "small_lp.png")
