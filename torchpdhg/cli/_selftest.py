"""Compare every kernel with plain torch on each device, time it, and print a table for a report."""

import argparse
from collections.abc import Iterable
from typing import Any

from torchpdhg.cli._arguments import add_report_arguments
from torchpdhg.cli._console import DONE, FAILED, UsageError, say, show, show_json
from torchpdhg.cli._startup import importing

SUMMARY = "check and time the kernels on this machine"

_SIZES = {"cpu": 1024, "cuda": 2048}  # Such an image's arrays outgrow a device's caches.
_SMALLEST = 16
_PRECISIONS = ("float32", "float64")
_HEADER = (
    *("kernel", "precision", "back end", "agrees", "error, in roundings"),
    *("ms per iteration", "plain torch", "share of bandwidth"),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "words", nargs="*", metavar="WORD", help="only kernels whose name has one (default: all)"
    )
    parser.add_argument("--device", help="cpu, cuda, cuda:1, ... (default: each that is present)")
    parser.add_argument(
        "--size",
        type=int,
        metavar="N",
        help="use images of N x N pixels, and matrices of about as many entries "
        f"(default: {_SIZES['cpu']} on the CPU, {_SIZES['cuda']} on a GPU)",
    )
    parser.add_argument(
        "--precision", choices=[*_PRECISIONS, "both"], default="both", help="(default: both)"
    )
    add_report_arguments(parser)


def run(args: argparse.Namespace) -> int:
    if args.size is not None and args.size < _SMALLEST:
        raise UsageError(f"--size must be {_SMALLEST} or more, but is {args.size}")
    with importing():
        from torchpdhg.cli import _selftest_runs as runs
        from torchpdhg.cli._selftest_cases import CASES

    words = [word.lower() for word in args.words] or [""]
    if not (names := [name for name in CASES if any(word in name.lower() for word in words)]):
        raise UsageError(f"no kernel has such a name; there are: {'; '.join(CASES)}")
    precisions = _PRECISIONS if args.precision == "both" else (args.precision,)
    shows_table, failures = not (args.json or args.quiet), 0
    for device in runs.devices(args.device):
        size, bandwidth = args.size or _SIZES[device.type], runs.bandwidth(device)
        if shows_table:
            show(f"{runs.describe(device)}; {bandwidth / 1e9:.0f} GB/s in a copy; size {size}\n")
            _show_rows([_HEADER, ["---"] * len(_HEADER)])
        for name, precision in ((name, precision) for name in names for precision in precisions):
            if (row := runs.examine(name, device, precision, size, bandwidth)) is None:
                continue
            if row["fault"]:
                failures += 1
                say(f"error: {name} in {precision} on {device}: {row['fault']}")
            if args.json:
                show_json(row)
            elif shows_table:
                _show_rows([_cells(row)])
        if shows_table:
            show("")
    return FAILED if failures else DONE


def _cells(row: dict[str, Any]) -> list[str]:
    cells = [row["kernel"], row["precision"], row["backend"], "NO" if row["fault"] else "yes"]
    if row["error"] is None:
        return cells + [""] * (len(_HEADER) - len(cells))
    times = (f"{1e3 * row[key]:.3g}" for key in ("iteration_seconds", "torch_iteration_seconds"))
    return [*cells, f"{row['error']:.0f}", *times, f"{row['bandwidth_share']:.0%}"]


def _show_rows(rows: Iterable[Iterable[str]]) -> None:
    for cells in rows:
        show(f"| {' | '.join(cells)} |")
