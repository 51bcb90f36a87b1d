"""Choosing a sub-command, and turning whatever stops it into a message and an exit status."""

import argparse
import atexit
import contextlib
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

from torchpdhg import __version__
from torchpdhg._numba.cache import announcing
from torchpdhg.cli import (
    _deblur,
    _denoise,
    _fit,
    _inpaint,
    _lp,
    _predict,
    _selftest,
    _startup,
    _upscale,
    _warmup,
)
from torchpdhg.cli._arguments import parse_with_files
from torchpdhg.cli._console import FAILED, REFUSED, UsageError, describe, escaped, say

# Each has SUMMARY, add_arguments(parser) and run(args) -> exit status. All are imported for
# --help, so they import NumPy, torch and the codecs only inside run.
COMMANDS = {
    "denoise": _denoise,
    "deblur": _deblur,
    "inpaint": _inpaint,
    "upscale": _upscale,
    "fit": _fit,
    "predict": _predict,
    "lp": _lp,
    "warmup": _warmup,
    "selftest": _selftest,
}

_INTERRUPTED, _PIPE_CLOSED = 130, 141  # what a shell reports for SIGINT and SIGPIPE


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        super().error(escaped(message))


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command on `argv`, by default the process's arguments, and return its exit status.

    The status is 0 if all is done, 1 after a failure, 2 if the arguments were refused, and 3 if
    the output was written but its solve stopped short of `--tol`.

    Example:
        >>> main(["--version"])  # doctest: +ELLIPSIS
        torchpdhg ...
        0
    """
    try:
        status = _run(list(sys.argv[1:] if argv is None else argv))
        sys.stdout.flush()
    except KeyboardInterrupt:
        say("interrupted")
        return _INTERRUPTED
    except BrokenPipeError:
        # Python flushes both streams once more on its way out, and would complain then.
        nowhere = os.open(os.devnull, os.O_WRONLY)
        for stream in (sys.stdout, sys.stderr):
            os.dup2(nowhere, stream.fileno())
        return _PIPE_CLOSED
    except Exception as error:
        say(f"error: {describe(error)}")
        return REFUSED if isinstance(error, UsageError) else FAILED
    finally:
        _startup.finish()
    return status


def run_and_exit(argv: Sequence[str] | None = None) -> NoReturn:
    """Be the whole process, and end it without the half second that tearing down torch takes."""
    statuses: list[int] = []

    def leave() -> None:
        for status in statuses:  # There is none if `main` raised.
            with contextlib.suppress(AttributeError, OSError, ValueError):
                sys.stdout.flush()
                sys.stderr.flush()
            os._exit(status)

    atexit.register(leave)  # It runs after the handlers of every library that is imported later.
    statuses.append(main(argv))
    sys.exit(statuses[0])


def _run(argv: list[str]) -> int:
    parser = _Parser(
        prog="torchpdhg",
        description="Certified, tuning-free primal-dual solvers.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"torchpdhg {__version__}")
    choices = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    parsers = {
        name: choices.add_parser(
            name, help=command.SUMMARY, description=command.__doc__, allow_abbrev=False
        )
        for name, command in COMMANDS.items()
    }
    try:
        name = argv[0] if argv and argv[0] in COMMANDS else parser.parse_args(argv).command
        COMMANDS[name].add_arguments(parsers[name])
        args = parse_with_files(parsers[name], argv[1:])
    except SystemExit as stop:  # argparse has printed the help, the version or the mistake
        return int(stop.code or 0)
    with announcing(not args.quiet):
        return COMMANDS[name].run(args)
