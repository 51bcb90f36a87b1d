"""The text of an MPS file, put into the one form that HiGHS reads without surprises."""

import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import IO, NamedTuple

from torchpdhg.io._mps_sets import NUMBER, FirstSets
from torchpdhg.io._text import open_text

_LONGEST_LINE, _LONGEST_HEADER = 2**16, 100  # characters, and lines before ROWS
_NOT_MPS = "it does not begin with NAME and ROWS; export the model as MPS"
_SENSES = {"MIN": False, "MINIMIZE": False, "MAX": True, "MAXIMIZE": True}
_SENSE_SECTIONS = ("OBJSENSE", "OBJSENS", "SENSE")
_PULP_MAXIMIZE = re.compile(r"\*\s*SENSE:\s*MAX", re.IGNORECASE)
# The sections that HiGHS reads, or refuses by name. It would take any other for a line of data.
_SECTIONS = {"ROWS", "COLUMNS", "QUADOBJ", "QMATRIX", "SOS", "SETS", "INDICATORS", "ENDATA"}
_SECTIONS_WITH_NAME = ("QSECTION", "QCMATRIX", "CSECTION")

# The fixed format: its sections with their types of line, and its numbers with the blanks around.
_FIXED_SECTIONS = {
    **dict.fromkeys(["NAME", "COLUMNS", "RHS", "RANGES", "QUADOBJ"], ("",)),
    "ROWS": ("N", "E", "L", "G"),
    "BOUNDS": ("LO", "UP", "FX", "FR", "MI", "PL"),
}
_NUMBER_FIELDS = slice(22, 39), slice(47, 64)


class Staged(NamedTuple):
    """What the copy no longer says."""

    maximize: bool
    notes: list[str]


class _Lines:
    """The numbered lines of a file, without its comments and its sense, wherever that stands."""

    def __init__(self, text: IO[str]) -> None:
        self.maximize = False
        self._lines = self._read(text)

    def __iter__(self) -> Iterator[tuple[int, str, list[str]]]:
        return self._lines

    def _read(self, text: IO[str]) -> Iterator[tuple[int, str, list[str]]]:
        sense_follows = begun = False
        for number, line in enumerate(iter(partial(text.readline, _LONGEST_LINE), ""), 1):
            if len(line) == _LONGEST_LINE or "\0" in line:
                raise ValueError(
                    f"line {number} is not text; export it again" if begun else _NOT_MPS
                )
            words = line.split()
            if not words or line[0] == "*":
                self.maximize |= bool(_PULP_MAXIMIZE.match(line))
            elif sense_follows or _starts_sense(words):
                value = words[0 if sense_follows else 1 :]
                sense_follows = not value
                if value and value[0].upper() not in _SENSES:
                    raise ValueError(f"line {number}: its sense is {value[0]!r}; write MIN or MAX")
                self.maximize = bool(value) and _SENSES[value[0].upper()]
            else:
                begun = begun or words[0].upper() == "ROWS"
                yield number, line, words


def stage(path: Path, target: Path) -> Staged:
    """Copy a file as plain UTF-8, with a bare header and one set of sides, ranges and bounds."""
    # A name in an unknown code page stays distinct from the others, which is all that it needs.
    with (
        open_text(path, errors="backslashreplace") as text,
        target.open("w", encoding="utf-8", newline="\n") as staged,
    ):
        lines, sets = _Lines(text), FirstSets()
        objective = _read_header(lines)
        body = _body(lines, sets)
        staged.write("NAME\nROWS\n")
        staged.writelines(body if objective is None else _objective_first(body, objective))
        staged.write("\n")
    return Staged(lines.maximize, sets.notes())


def check_fixed_format(staged: Path) -> None:
    """Refuse what HiGHS's reader of the fixed format takes silently: a cut file or a typo."""
    section = ""
    with staged.open(encoding="utf-8") as lines:
        for line in lines:
            if line.startswith("*") or line.isspace() or "'MARKER'" in line:
                continue
            if not line.startswith(" "):
                if (section := line.split()[0]) == "ENDATA":
                    return
                if section not in _FIXED_SECTIONS:
                    raise ValueError(f"the fixed format has no section {section!r}; correct it")
            elif line[1:3].strip() not in _FIXED_SECTIONS[section] or not all(
                NUMBER.fullmatch(line[field]) for field in _NUMBER_FIELDS
            ):
                raise ValueError(
                    f"the line {line.strip()!r} of {section} has a wrong type or number; correct it"
                )
    raise ValueError("it ends before ENDATA; copy or export it again")


def _starts_sense(words: list[str]) -> bool:
    if len(words) > 2 or words[0].upper() not in _SENSE_SECTIONS:
        return False
    return len(words) == 1 or not NUMBER.fullmatch(words[1])  # Otherwise it is a row's name.


def _read_header(lines: _Lines) -> str | None:
    """Read up to ROWS, and return the objective's name if it is given, which HiGHS may miss."""
    section, objective, unknown = "", None, None
    for count, (number, line, words) in enumerate(lines):
        keyword = words[0].upper()
        if keyword == "ROWS" and len(words) == 1:
            if unknown:
                raise unknown
            return objective
        if count > _LONGEST_HEADER:
            break
        if section == "OBJNAME" and objective is None:
            objective = words[0]
        elif keyword == "OBJNAME":
            section, objective = keyword, words[1] if words[1:] else None
        elif keyword.startswith("NAME"):
            section = "" if words[1:] else "NAME"
        elif section == "NAME" and line[0].isspace() and keyword not in _SENSES:
            section = ""  # The name has a line of its own.
        else:
            unknown = unknown or _unknown_section(number, line)  # unless this is no MPS at all
    raise ValueError(_NOT_MPS)


def _body(lines: _Lines, sets: FirstSets) -> Iterator[str]:
    section = "ROWS"
    for number, line, words in lines:
        if len(words) <= 3:
            keyword = words[0].upper()
            if len(words) == 1 and keyword == "LAZYCONS" and section == "ROWS":
                continue  # These are rows like the others.
            alone = len(words) == 1 and (keyword in _SECTIONS or keyword in sets.SECTIONS)
            if alone or keyword in _SECTIONS_WITH_NAME:
                section = keyword
                yield line
                if section == "ENDATA":
                    return
                continue
            if len(words) == 1:
                raise _unknown_section(number, line)
        if section not in sets.SECTIONS or sets.keeps(section, line):
            yield line


def _unknown_section(number: int, line: str) -> ValueError:
    return ValueError(
        f"line {number}, {line.strip()[:80]!r}, is neither data nor a section that can stand "
        "there; correct it, or make it a comment with a leading *"
    )


def _objective_first(body: Iterator[str], name: str) -> Iterator[str]:
    """Put the named objective before the other rows, because HiGHS takes the first."""
    yield f" N  {name}\n"
    for line in body:
        if line.split() == ["N", name]:
            yield from body
            return
        yield line
    raise ValueError(f"its OBJNAME {name!r} is not a row of type N; correct it")
