"""What every sub-command prints, and the exit statuses they share."""

import argparse
import json
import math
import re
import sys
from collections.abc import Mapping
from typing import Any, TextIO

from torchpdhg._solver.bars import above_bars

DONE, FAILED, REFUSED, STOPPED_SHORT = 0, 1, 2, 3
# What a terminal would obey, and the marks that reorder a line. A last newline is ours.
_CONTROLS = re.compile(r"(?!\n\Z)[\0-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")
_NO_MEMORY = ("can't allocate memory", "not enough memory", "std::bad_alloc")  # in torch's errors


class UsageError(ValueError):
    """The arguments cannot be carried out, so no work was started."""


def say(message: str) -> None:
    """Print a note, a warning or an error on standard error."""
    _print(f"torchpdhg: {message}", sys.stderr)


def note(message: str, args: argparse.Namespace) -> None:
    if not args.quiet:
        say(f"note: {message}")


def warn(source: object, message: object) -> None:
    """Print a warning about an input, with the solver's keywords spelt as the command's flags."""
    text = re.sub(r"(?<![^ ])(max_iter|tol)\b", _as_flag, str(message))
    say(f"warning: {source}: {text}")


def shows_progress(args: argparse.Namespace) -> bool:
    return sys.stderr.isatty() and not args.quiet


def show(line: str) -> None:
    """Print a result on standard output."""
    _print(line, sys.stdout)


def show_json(record: Mapping[str, Any]) -> None:
    """Print one line of strict JSON, in which a number that is not finite is null."""
    finite = {
        key: None if isinstance(value, float) and not math.isfinite(value) else value
        for key, value in record.items()
    }
    show(json.dumps(finite, allow_nan=False))


def describe(error: BaseException) -> str:
    """An exception as one line for a user."""
    is_torchs = isinstance(error, RuntimeError) and any(text in str(error) for text in _NO_MEMORY)
    if isinstance(error, MemoryError) or is_torchs:
        return "out of memory; split the input, or use a machine with more"
    if isinstance(error, OSError) and error.filename is not None and error.strerror:
        return f"cannot open {error.filename}: {error.strerror}"
    text = " ".join(str(error).splitlines())
    expected = isinstance(error, OSError | ValueError | TypeError)
    expected |= type(error).__name__ == "OutOfMemoryError"  # torch's, which may not be loaded
    return text if expected else f"{type(error).__name__}: {text}"


def escaped(text: str) -> str:
    """Spell out the control characters that a file's name or content may have put in `text`."""
    return _CONTROLS.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


def _as_flag(keyword: re.Match[str]) -> str:
    return "--" + keyword[0].replace("_", "-")


def _print(line: str, stream: TextIO) -> None:
    # A file's name may hold characters that the terminal's encoding does not.
    encoding = stream.encoding or "utf-8"
    text = escaped(line).encode(encoding, "backslashreplace").decode(encoding)
    with above_bars(stream):
        print(text, file=stream, flush=True)
