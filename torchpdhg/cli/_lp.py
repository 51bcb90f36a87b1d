"""Solve the linear or convex quadratic program in an MPS file, or prove that it has no solution."""

import argparse
import csv
import io
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from torchpdhg._numba.timing import Stopwatch, Timing
from torchpdhg.cli._arguments import (
    add_report_arguments,
    add_solver_arguments,
    check_output,
    positive,
)
from torchpdhg.cli._console import DONE, STOPPED_SHORT, show, show_json, shows_progress, warn
from torchpdhg.cli._startup import importing
from torchpdhg.cli._torchrun import own_device
from torchpdhg.io._atomic import atomic_write

if TYPE_CHECKING:
    from torchpdhg._programs.program import Program
    from torchpdhg._solver.result import Result

SUMMARY = "solve a linear or quadratic program in an MPS file"

_STATUSES = {"converged": "optimal", "stopped": "time_limit"}  # The others keep their names.
_OUT_OF_TIME = "--time-limit was reached before the tolerance; raise --time-limit or --tol."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", type=Path, metavar="FILE", help="free or fixed MPS, which may be compressed"
    )
    parser.add_argument(
        "-o", "--output", type=Path, metavar="CSV", help="write each variable's name and value"
    )
    solver = add_solver_arguments(
        parser, tol=1e-6, tol_help="the relative KKT error to reach (default: 1e-6)"
    )
    solver.add_argument("--time-limit", type=positive, metavar="SECONDS", help="stop after so long")
    add_report_arguments(parser)


def run(args: argparse.Namespace) -> int:
    check_output(args.output, args.file)
    program = _read(args)
    from torchpdhg._solve import solve
    from torchpdhg._solver.result import Status

    stopwatch = Stopwatch()
    result = solve(
        program,
        tol=args.tol,
        max_iter=args.max_iter,
        callback=args.time_limit and (lambda _: stopwatch.read().seconds > args.time_limit),
        progress=shows_progress(args),
    )
    timing = stopwatch.read()
    if result.status is Status.DIVERGED:  # The solution would be NaN.
        raise ValueError(f"{args.file}: the iterates became NaN or infinite; rescale the program")

    solvable = result.certificate is None
    goal = Status.CONVERGED if args.tol > 0 else Status.MAX_ITER
    stopped_short = solvable and result.status is not goal
    if solvable and args.output is not None:
        _write_solution(args.output, program, result)
    if stopped_short:
        warn(args.file, _OUT_OF_TIME if result.status is Status.STOPPED else result.message)
    if not solvable and (args.output is not None or args.quiet):
        warn(args.file, f"it is {result.status}, so there is no solution to write")
    _report(args, program, result, timing)
    return STOPPED_SHORT if stopped_short else DONE


def _read(args: argparse.Namespace) -> "Program":
    with importing():
        from torchpdhg.io._mps import read_mps

        device = own_device(args.device)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        program = read_mps(args.file, device=device)
    for warning in caught:
        warn(args.file, str(warning.message).removeprefix(f"{args.file}: "))
    return program


def _report(args: argparse.Namespace, program: "Program", result: "Result", timing: Timing) -> None:
    status, solvable = _STATUSES.get(result.status, str(result.status)), result.certificate is None
    objective, residual = float(result.objective), float(result.residual)
    iterations = int(result.iterations)
    if args.json:
        show_json(
            dict(
                input=str(args.file),
                output=str(args.output) if solvable and args.output else None,
                rows=program.dual_shape[0],
                columns=program.primal_shape[0],
                status=status,
                objective=objective,
                residual=residual if solvable else None,
                iterations=iterations,
                converged=bool(result.converged),
                **timing._asdict(),
            )
        )
    elif not args.quiet:
        values = f", objective {objective:.10g}, KKT error {residual:.2e}" if solvable else ""
        show(f"{args.file}: {status}{values}, {iterations} iterations, {timing.in_words()}")


def _write_solution(path: Path, program: "Program", result: "Result") -> None:
    text = io.StringIO()
    rows = zip(program.column_names, result.x.tolist(), strict=True)
    csv.writer(text, lineterminator="\n").writerows([("name", "value"), *rows])
    with atomic_write(path) as file:
        file.write(text.getvalue().encode())
