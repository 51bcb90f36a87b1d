"""The text of an MPS file, put into the one form that HiGHS reads without surprises."""

import re
import shutil
from pathlib import Path
from typing import IO

from torchpdhg.io._text import open_text

_LONGEST_LINE, _LONGEST_HEADER = 2**16, 100  # characters, and words before ROWS
_SENSES = {"MIN": False, "MINIMIZE": False, "MAX": True, "MAXIMIZE": True}
_PULP_MAXIMIZE = re.compile(r"\*\s*SENSE:\s*MAX", re.IGNORECASE)

# The fixed format: its sections with their types of line, and its numbers with the blanks around.
_FIXED_SECTIONS = {
    **dict.fromkeys(["NAME", "COLUMNS", "RHS", "RANGES", "QUADOBJ"], ("",)),
    "ROWS": ("N", "E", "L", "G"),
    "BOUNDS": ("LO", "UP", "FX", "FR", "MI", "PL"),
}
_NUMBER_FIELDS = slice(22, 39), slice(47, 64)
_NUMBER = re.compile(r"\s*([+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|[+-]?inf(inity)?)?\s*", re.IGNORECASE)


def stage(path: Path, target: Path) -> bool:
    """Copy a file as plain UTF-8 with a bare header, and return whether it asks to maximise."""
    # A name in an unknown code page stays distinct from the others, which is all that it needs.
    with (
        open_text(path, errors="backslashreplace") as text,
        target.open("w", encoding="utf-8", newline="\n") as staged,
    ):
        maximize, objective = _read_header(text)
        staged.write("NAME\nROWS\n")
        if objective is not None:
            _copy_objective_first(text, staged, objective)
        shutil.copyfileobj(text, staged)
        staged.write("\n")
    return maximize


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
                _NUMBER.fullmatch(line[field]) for field in _NUMBER_FIELDS
            ):
                raise ValueError(
                    f"the line {line.strip()!r} of {section} has a wrong type or number; correct it"
                )
    raise ValueError("it ends before ENDATA; copy or export it again")


def _read_header(text: IO[str]) -> tuple[bool, str | None]:
    """Read up to ROWS; return the sense and the objective's name, both of which HiGHS may miss."""
    maximize = False
    words: list[str] = []
    while (line := text.readline(_LONGEST_LINE)).strip().upper() != "ROWS":
        if not line or len(words) > _LONGEST_HEADER or "\0" in line:
            raise ValueError("it does not begin with NAME and ROWS; export the model as MPS")
        if line.startswith("*"):
            maximize |= bool(_PULP_MAXIMIZE.match(line))
        elif not line.upper().startswith("NAME"):
            words += line.split()
    after = {word.upper(): value for word, value in zip(words, [*words[1:], ""], strict=False)}
    if (sense := after.get("OBJSENSE", after.get("OBJSENS"))) is not None:
        if sense.upper() not in _SENSES:
            raise ValueError(f"its OBJSENSE is {sense!r}; write MIN or MAX")
        maximize = _SENSES[sense.upper()]
    return maximize, after.get("OBJNAME")


def _copy_objective_first(text: IO[str], staged: IO[str], name: str) -> None:
    """Copy the rows up to the named objective, which goes first because HiGHS takes that one."""
    staged.write(f" N  {name}\n")
    for line in text:
        if line.split() == ["N", name]:
            return
        staged.write(line)
    raise ValueError(f"its OBJNAME {name!r} is not a row of type N; correct it")
