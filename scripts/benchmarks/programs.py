"""Netlib's linear programs, beside OR-Tools PDLP and HiGHS."""

import csv
import multiprocessing
import statistics
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks._timing import DATA, fastest, print_table

TOL = 1e-6


class Run(NamedTuple):
    status: str
    objective: float  # without the file's constant, like the published ones
    iterations: int
    seconds: float


def run() -> None:
    folder = DATA / "netlib"
    if not folder.is_dir():
        print(f"\nSkipped: there is no {folder}.")
        return
    from torchpdhg.io import read_mps

    table = csv.DictReader((folder / "optimal_values.csv").read_text().splitlines())
    optima = {row["name"]: float(row["netlib_readme_optimum"]) for row in table}
    paths = [folder / f"{name}.mps" for name in optima]
    paths += sorted((DATA / "netlib-infeasible").glob("*.mps"))
    models = [read_mps(path).model for path in paths]
    # OR-Tools brings a HiGHS of its own, which cannot share a process with highspy's.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as elsewhere:
        pdlp = list(elsewhere.map(_pdlp, map(vars, models)))
    solvers = {
        "torchpdhg": list(map(_ours, models)),
        "PDLP": pdlp,
        "HiGHS": list(map(_highs, paths)),
    }

    print(f"\nNetlib at tol={TOL:g}, without reading the file. HiGHS is presolve and simplex.")
    columns = [f"{name}: {what}" for name in solvers for what in ("iterations", "ms", "error")]
    rows = [
        [path.stem, *(cell for run in runs for cell in _cells(run, optima.get(path.stem)))]
        for path, *runs in zip(paths, *solvers.values(), strict=True)
    ]
    means = {name: _mean(runs[: len(optima)]) for name, runs in solvers.items()}
    rows.insert(
        len(optima),
        ["geometric mean", *(cell for mean in means.values() for cell in _cells(mean, None))],
    )
    print_table(["program", *columns], rows)
    ours = means["torchpdhg"]
    print(
        f"\nIn geometric mean: {ours.iterations / means['PDLP'].iterations:.2f}x PDLP's "
        f"iterations, {ours.seconds / means['PDLP'].seconds:.1f}x its time, and "
        f"{ours.seconds / means['HiGHS'].seconds:.0f}x HiGHS's time."
    )
    print("\nThe hard programs, beside the answer of HiGHS.")
    hard = sorted((DATA / "netlib-hard").glob("*.mps"))
    print_table(["program", "iterations", "ms", "error"], map(_hard, hard))


def _hard(path: Path) -> list[str]:
    from torchpdhg.io import read_mps

    reference = _highs(path)
    optimum = reference.objective if reference.status == "optimal" else None
    return [path.stem, *_cells(_ours(read_mps(path).model), optimum)]


def _timed(work: Callable[[], tuple[str, float, int]]) -> Run:
    seconds, outcome = fastest(work, repeats=3, budget=1.0)
    return Run(*outcome, seconds)


def _ours(model: Any) -> Run:
    import torch

    from torchpdhg import solve
    from torchpdhg._programs.program import Program

    def work(**options: int) -> tuple[str, float, int]:
        result = solve(Program(model, torch.device("cpu")), tol=TOL, **options)
        return result.status, float(result.objective) - model.constant, int(result.iterations)

    work(max_iter=10)  # loads the kernel
    return _timed(work)


def _pdlp(model: dict[str, Any]) -> Run:
    from ortools.pdlp import solve_log_pb2, solvers_pb2
    from ortools.pdlp.python import pdlp
    from scipy import sparse

    program = pdlp.QuadraticProgram()
    program.objective_vector, program.constraint_matrix = model["c"], sparse.csc_matrix(model["A"])
    for side in "lower", "upper":
        setattr(program, f"variable_{side}_bounds", model[side])
        setattr(program, f"constraint_{side}_bounds", model[f"row_{side}"])
    parameters = solvers_pb2.PrimalDualHybridGradientParams()
    parameters.termination_criteria.iteration_limit = 2_000_000
    criteria = parameters.termination_criteria.simple_optimality_criteria
    criteria.eps_optimal_absolute = criteria.eps_optimal_relative = TOL

    def work() -> tuple[str, float, int]:
        result = pdlp.primal_dual_hybrid_gradient(program, parameters)
        reason = solve_log_pb2.TerminationReason.Name(result.solve_log.termination_reason)
        status = reason.removeprefix("TERMINATION_REASON_").replace("_", " ").lower()
        return status, model["c"] @ result.primal_solution, result.solve_log.iteration_count

    return _timed(work)


def _highs(path: Path) -> Run:
    import highspy

    highs = highspy.Highs()
    highs.silent()
    highs.readModel(str(path))
    constant = highs.getLp().offset_

    def work() -> tuple[str, float, int]:
        highs.clearSolver()
        highs.run()
        status, info = highs.modelStatusToString(highs.getModelStatus()), highs.getInfo()
        objective = info.objective_function_value - constant
        return status.lower(), objective, info.simplex_iteration_count

    return _timed(work)


def _mean(runs: list[Run]) -> Run:
    iterations = statistics.geometric_mean(max(run.iterations, 1) for run in runs)
    return Run("", 0.0, round(iterations), statistics.geometric_mean(run.seconds for run in runs))


def _cells(run: Run, optimum: float | None) -> list[str]:
    solved = optimum is not None and run.status in ("converged", "optimal")
    error = f"{abs(run.objective / optimum - 1):.0e}" if solved else run.status
    return [f"{run.iterations:,}", f"{run.seconds * 1e3:.1f}", error]
