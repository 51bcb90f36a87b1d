"""Finding the delimiter and the header of a CSV file from its first lines."""

import re
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

from torchpdhg.io._tables._columns import tidy
from torchpdhg.io._tables._csv_text import Row, rows_of
from torchpdhg.io._tables._numbers import is_missing, is_number
from torchpdhg.io._tables._table import Request, TableError

_DELIMITERS = "\t;|,"  # A tie goes to the earlier one, since commas also stand in numbers.


@dataclass(frozen=True)
class Dialect:
    """How a CSV file is written. What is None is found from the file.

    Attributes:
        encoding: A name that Python knows.
        delimiter: The character between cells.
        decimal: The decimal mark, "." or ",".
        header_line: The line with the names of the columns, or 0 if there is none.
    """

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header_line: int | None = None


class Layout(NamedTuple):
    delimiter: str
    first_line: int  # of the header, or of the samples if there is none
    names: list[str] | None
    samples: list[list[str]]  # the first few


def find_layout(head: list[str], dialect: Dialect, request: Request) -> Layout:
    declared = re.fullmatch(r'"?sep=(.)"?[,;\t]*\n?', head[0], re.IGNORECASE) if head else None
    start = dialect.header_line or 1 + bool(declared)
    wanted = {tidy(name).casefold() for name in request.features or ()}
    if request.target and not is_number(request.target):  # A number may be any row's value.
        wanted.add(tidy(request.target).casefold())
    if dialect.header_line == 0:
        wanted = set()

    readings = []
    for delimiter in dialect.delimiter or (declared[1] if declared else _DELIMITERS):
        if rows := list(rows_of(head, delimiter, start, strict=False)):
            top = 0 if dialect.header_line is not None else _header(rows, wanted)
            cells = rows[top][1]
            alike = sum(len(row) == len(cells) for _, row in rows[top:]) / len(rows)
            merit = _matches(cells, wanted), len(cells) > 1, alike
            readings.append((merit, delimiter, rows, top))
    if not readings:
        raise TableError("it holds no samples")
    _, delimiter, rows, top = max(readings, key=lambda reading: reading[0])
    (line, cells), below = rows[top], [row for _, row in rows[top + 1 :]]
    if dialect.header_line == 0:
        return Layout(delimiter, line, None, [cells, *below])
    if dialect.header_line is None:
        _check_header(rows, top, wanted)
    # NumPy's savetxt writes the header as a comment.
    return Layout(delimiter, line, [cells[0].removeprefix("# "), *cells[1:]], below)


def _matches(cells: list[str], wanted: set[str]) -> int:
    return len(wanted.intersection(tidy(cell).casefold().removeprefix("# ") for cell in cells))


def _filled(cells: list[str]) -> int:
    """Count the cells with content. The first always counts, since row names have no heading."""
    return 1 + sum(bool(cell.strip()) for cell in cells[1:])


def _header(rows: list[Row], wanted: set[str]) -> int:
    """Return the row with most of the wanted names, or else the first that is no mere title."""
    merits = [(_matches(cells, wanted), _filled(cells)) for _, cells in rows]
    if max(merits)[0]:
        return merits.index(max(merits))
    counts = Counter(filled for _, filled in merits)
    usual = max(counts, key=lambda filled: (counts[filled], filled))
    return next(index for index, (_, filled) in enumerate(merits) if filled >= usual - (usual > 3))


def _check_header(rows: list[Row], top: int, wanted: set[str]) -> None:
    """Refuse to lose a sample, by taking it for the header or for a title."""
    (line, cells), below = rows[top], [row for _, row in rows[top + 1 :]]
    if not below:
        return
    remedy = "pass --no-header if the table has no header, or else --header-line with its line"
    for number, above in rows[:top]:
        if _filled(above) >= _filled(below[0]) - 1 and _resembles(above, below[0]):
            raise TableError(f"this seems a sample, above the header; {remedy}", f"line {number}")
    # Names may be numbers, such as wavelengths. A wanted name that no sample repeats shows that.
    named = _matches(cells, wanted) > max(_matches(row, wanted) for row in below)
    from_pandas = [cell for cell in cells if cell] == list(map(str, range(sum(map(bool, cells)))))
    if _resembles(cells, below[0]) and not named and not (from_pandas and len(cells) > 3):
        raise TableError(f"this seems a sample, not column names; {remedy}", f"line {line}")


def _resembles(cells: list[str], sample: list[str]) -> bool:
    """Tell whether a row has numbers wherever a sample has."""
    under = [cell for cell, value in zip(cells, sample, strict=False) if is_number(value)]
    numbers = sum(map(is_number, under))
    complete = len(cells) >= len(sample) and numbers + sum(map(is_missing, under)) == len(under)
    return complete and 2 * numbers > len(under)
