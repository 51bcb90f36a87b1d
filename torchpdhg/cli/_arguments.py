"""The argument types, flags and parsing that the sub-commands share."""

import argparse
import math
import os
import re
from pathlib import Path

from torchpdhg.cli._console import UsageError
from torchpdhg.io._atomic import check_writable

_NEGATIVE_NUMBER = re.compile(r"-([\d.]+(e[-+]?\d+)?|inf)", re.IGNORECASE)
_PLOT_SUFFIXES = (".png", ".jpg", ".pdf", ".svg")


def non_negative(text: str) -> float:
    value = _number(text)
    if value < 0:
        raise argparse.ArgumentTypeError(f"{text} is negative; give 0 or more")
    return value


def positive(text: str) -> float:
    value = _number(text)
    if value <= 0:
        raise argparse.ArgumentTypeError(f"{text} is not positive; give more than 0")
    return value


def count(text: str) -> int:
    """A positive whole number, which may be written like 4e9."""
    value = positive(text)
    if not value.is_integer():
        raise argparse.ArgumentTypeError(f"{text} is not a whole number")
    return int(value)


def byte_count(text: str) -> int:
    """A size like 512M or 1.5GB. K, M, G and T are powers of 1024, unless a plain B follows."""
    match = re.fullmatch(r"(.*?\d\.?) ?(?:([kmgt])(i?b?)|b)?", text.lower())
    if match is None:
        raise argparse.ArgumentTypeError(f"{text!r} is not a size like 512M or 4G")
    number, prefix, suffix = match.groups()
    unit = (1000 if suffix == "b" else 1024) ** " kmgt".index(prefix or " ")
    return int(positive(number) * unit)


def _number(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number") from None
    if not math.isfinite(value):
        raise argparse.ArgumentTypeError(f"{text} is not a finite number")
    return value


def add_solver_arguments(
    parser: argparse.ArgumentParser, *, tol: float | None, tol_help: str
) -> argparse._ArgumentGroup:
    """Add the flags of every sub-command that solves, and return their group."""
    group = parser.add_argument_group("solver")
    group.add_argument(
        "--tol", type=non_negative, default=tol, help=f"{tol_help}; 0 runs all of --max-iter"
    )
    group.add_argument("--max-iter", type=count, metavar="N", help="stop after N iterations")
    group.add_argument(
        "--device",
        default="auto",
        help="where to compute: cpu, cuda, cuda:1, ... (default: auto, a GPU when there is one)",
    )
    return group


def add_report_arguments(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    """Add the flags of every sub-command, and return their group."""
    group = parser.add_argument_group("reports")
    style = group.add_mutually_exclusive_group()
    style.add_argument("--json", action="store_true", help="print one JSON object per input")
    style.add_argument(
        "-q", "--quiet", action="store_true", help="report nothing but warnings and errors"
    )
    return group


def add_checkpoint(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--checkpoint",
        type=Path,
        metavar="FILE",
        help="save the solver's state here as it goes, and resume from it",
    )


def check_checkpoint(checkpoint: Path | None, source: Path, output: Path) -> None:
    if checkpoint is not None and checkpoint.resolve() in (source.resolve(), output.resolve()):
        raise UsageError("--checkpoint needs a file of its own, not the input or the output")


def check_plot_format(plot: Path) -> None:
    if plot.suffix.lower() not in _PLOT_SUFFIXES:
        raise UsageError(f"--plot {plot} must end in one of {', '.join(_PLOT_SUFFIXES)}")


def check_output(output: Path | None, *inputs: Path, flag: str = "-o") -> None:
    """Refuse, before any work, an output that is an input or that cannot be written."""
    if output is None:
        return
    for path in inputs:
        if output.exists() and output.samefile(path):
            raise UsageError(f"{flag} would overwrite the input {path}; choose another name")
    check_writable(output)


def parse_with_files(parser: argparse.ArgumentParser, argv: list[str]) -> argparse.Namespace:
    """Parse flags and file names in any order, including names that start with a dash."""
    flags = parser._option_string_actions
    words: list[str] = []
    after_separator = False
    for word in argv:
        if word == "--" and not after_separator:
            after_separator = True
            continue
        if word.startswith("-"):
            previous = flags.get(words[-1]) if words else None
            if previous is not None and previous.nargs is None and word not in flags:
                words[-1] += f"={word}"  # the value of the flag before it
                continue
            if after_separator or (word not in flags and os.path.lexists(word)):
                word = f"{os.curdir}{os.sep}{word}"
            elif _NEGATIVE_NUMBER.fullmatch(word):
                word = f" {word}"  # or argparse would take -1e3 for a flag
        words.append(word)
    return parser.parse_intermixed_args(words)
