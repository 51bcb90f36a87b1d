"""Solve the linear or convex quadratic program in an MPS file, or prove that it has no solution."""

import argparse
import csv
import io
import sys
import time
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from torchpdhg.cli._arguments import add_device, count, non_negative, positive, resolve_device
from torchpdhg.cli._console import (
    FAILED,
    SUCCEEDED,
    UsageError,
    say,
    show,
    show_json,
    with_flag_names,
)
from torchpdhg.io._atomic import atomic_write, check_writable

if TYPE_CHECKING:
    from torchpdhg.problems._programs import Program
    from torchpdhg.solver import Result

SUMMARY = "solve a linear or quadratic program in an MPS file"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", type=Path, metavar="FILE", help="free or fixed MPS, which may be compressed"
    )
    parser.add_argument(
        "-o", "--output", type=Path, metavar="CSV", help="write each variable's name and value"
    )
    solver = parser.add_argument_group("solver")
    solver.add_argument(
        "--tol", type=non_negative, default=1e-6, help="the relative error to reach (default: 1e-6)"
    )
    solver.add_argument("--max-iter", type=count, metavar="N", help="stop after N iterations")
    solver.add_argument("--time-limit", type=positive, metavar="S", help="stop after S seconds")
    add_device(solver)
    reports = parser.add_argument_group("reports").add_mutually_exclusive_group()
    reports.add_argument("--json", action="store_true", help="print one JSON object")
    reports.add_argument(
        "-q", "--quiet", action="store_true", help="print only warnings and errors"
    )


def run(args: argparse.Namespace) -> int:
    if args.output is not None:
        if args.output.exists() and args.output.samefile(args.file):
            raise UsageError(f"-o would overwrite the program {args.file}; choose another name")
        check_writable(args.output)
    program = _read(args)
    from torchpdhg.solver import Status, solve

    started = time.perf_counter()
    result = solve(
        program,
        tol=args.tol,
        max_iter=args.max_iter,
        callback=args.time_limit and (lambda _: time.perf_counter() - started > args.time_limit),
        progress=sys.stderr.isatty() and not args.quiet,
    )
    _report(args, program, result, time.perf_counter() - started)

    if result.certificate is not None:
        if args.output is not None or args.quiet:
            say(f"{args.file} is {result.status}, so there is no solution to write")
        return SUCCEEDED
    if args.output is not None:
        _write_solution(args.output, program, result)
    if result.status is Status.CONVERGED or (args.tol == 0 and result.status is Status.MAX_ITER):
        return SUCCEEDED
    late = "--time-limit was reached before the tolerance; raise it or --tol."
    say(f"warning: {late if result.status is Status.STOPPED else with_flag_names(result.message)}")
    return FAILED


def _read(args: argparse.Namespace) -> "Program":
    from torchpdhg.io._mps import read_mps

    device = resolve_device(args.device)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        program = read_mps(args.file, device=device)
    for warning in caught:
        say(f"warning: {warning.message}")
    return program


def _report(args: argparse.Namespace, program: "Program", result: "Result", seconds: float) -> None:
    status = "optimal" if result.converged else str(result.status)
    objective, iterations = float(result.objective), int(result.iterations)
    residual = float(result.residual) if result.certificate is None else None
    if args.json:
        show_json(
            dict(
                input=str(args.file),
                rows=program.dual_shape[0],
                columns=program.primal_shape[0],
                status=status,
                objective=objective,
                residual=residual,
                iterations=iterations,
                seconds=round(seconds, 3),
            )
        )
    elif not args.quiet:
        values = "" if residual is None else f", objective {objective:.10g}, error {residual:.1e}"
        show(f"{args.file}: {status}{values}, {iterations} iterations, {seconds:.2f} s")


def _write_solution(path: Path, program: "Program", result: "Result") -> None:
    text = io.StringIO()
    rows = zip(program.column_names, result.x.tolist(), strict=True)
    csv.writer(text, lineterminator="\n").writerows([("name", "value"), *rows])
    with atomic_write(path) as file:
        file.write(text.getvalue().encode())
