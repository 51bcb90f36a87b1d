"""The characters and the rows of a CSV file. Python's `csv` module splits them."""

import csv
import itertools
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from torchpdhg.io._tables._table import TableError, quoted
from torchpdhg.io._text import open_text

Row = tuple[int, list[str]]  # the line on which it starts, and its cells
_LONGEST_LINE = 2**26  # characters: millions of columns fit, and an endless line ends soon
_BAD_BYTE = re.compile("[\udc80-\udcff]")
_RESAVE = "save the table as CSV UTF-8, or name its encoding, as in --encoding cp1251"


def lines_of(path: Path, encoding: str | None) -> Iterator[str]:
    """Yield the lines, in which a byte that cannot be decoded is a lone surrogate."""
    with open_text(path, errors="surrogateescape", encoding=encoding) as text:
        for number in itertools.count(1):
            try:
                line = text.readline(_LONGEST_LINE)
            except UnicodeError as error:
                raise TableError(f"it is damaged, or not {text.encoding}; {_RESAVE}") from error
            if not line:
                return
            if "\0" in line or len(line) == _LONGEST_LINE:
                raise TableError(f"this is not the text of a table; {_RESAVE}", f"line {number}")
            # Files that were joined keep their byte-order marks, and DOS ends a file with Ctrl-Z.
            yield line.strip("\ufeff\x1a")


def choose_encoding(path: Path, given: str | None, notes: list[str]) -> str | None:
    """Return the encoding to read with, or None for the Unicode that the file itself shows."""
    first, has_unicode = None, False
    for number, line in enumerate(lines_of(path, given), 1):
        if line.isascii():
            continue
        if _BAD_BYTE.search(line):
            first = first or (number, line)
        else:
            has_unicode = True
        # Western words have a few accents. Other alphabets have runs of such bytes.
        foreign = re.search(
            "[\udcc0-\udcff]{3}|[\udc80-\udcff]{4}|[\udc81\udc8d\udc8f\udc90\udc9d]", line
        )
        if first and (given or has_unicode or foreign):
            place = f"line {number if foreign else first[0]}"
            raise TableError(f"the text is not {given or 'UTF-8'}; {_RESAVE}", place)
    if first is None:
        return given
    line = first[1].encode(errors="surrogateescape").decode("cp1252", "replace")
    word = max(re.split(r"[,;\t\n]", line), key=lambda cell: not cell.isascii())
    notes.append(
        f"the text is not UTF-8, and is read as Windows-1252, in which line {first[0]} has "
        f"{quoted(word)}; if that is wrong, pass --encoding"
    )
    return "cp1252"


def rows_of(
    lines: Iterable[str], delimiter: str, first_line: int = 1, strict: bool = True
) -> Iterator[Row]:
    """Yield the rows that are not empty, from `first_line` on."""
    rest = itertools.islice(lines, first_line - 1, None)
    reader = csv.reader(rest, delimiter=delimiter, skipinitialspace=True, strict=strict)
    line = first_line
    try:
        for cells in reader:
            if any(map(str.strip, cells)):
                yield line, cells
            line = first_line + reader.line_num
    except csv.Error as error:
        if strict:
            raise TableError(
                f"a quotation mark is not closed where its cell ends ({error}); close it, and "
                "double any inside the cell",
                f"line {line}",
            ) from error
