"""Reading CSV and TSV as spreadsheets save them.

pandas and Arrow guess a type for each column, so that 007 becomes 7 and NA a missing value, and
they name no line for a bad cell. Here `csv` splits the text, and a column's role gives its type.
"""

import itertools
import re
from collections.abc import Iterator
from pathlib import Path

from torchpdhg.io._tables._columns import Columns, Roles, tidy
from torchpdhg.io._tables._csv_cells import NumberColumns, TargetColumn, find_decimal
from torchpdhg.io._tables._csv_layout import Dialect, Layout, find_layout
from torchpdhg.io._tables._csv_text import Row, choose_encoding, lines_of, rows_of
from torchpdhg.io._tables._numbers import is_number
from torchpdhg.io._tables._table import Request, Table, TableError, quoted

_HEAD = 100  # lines with content, among which the header must be
_BLOCK = 2**16  # cells converted at once: enough to hide NumPy's overhead, in little memory
_TOTAL = re.compile(r"\s*((grand |sub)?totals?|sum(me|a)?|gesamt|average|mean):?\s*", re.IGNORECASE)


def read_csv(path: Path, request: Request, dialect: Dialect) -> Table:
    notes: list[str] = []
    encoding = choose_encoding(path, dialect.encoding, notes)
    layout = find_layout(_head(lines_of(path, encoding), dialect), dialect, request)
    if not layout.samples:
        raise TableError("it holds no samples")
    columns = Columns(len(layout.names or layout.samples[0]), layout.names)
    empty, row_names = _unnamed(layout, columns)
    roles = columns.roles(request, empty | row_names)
    if request.features is None or not layout.names:
        notes += _notes_on_row_numbers(layout, columns, roles, row_names)

    def samples() -> Iterator[Row]:
        rows = rows_of(lines_of(path, encoding), layout.delimiter, layout.first_line)
        if layout.names:
            next(rows)
        return _checked(rows, columns, empty - roles.ignored)

    numeric = [
        *roles.features,
        roles.weight,
        None if request.target_kind == "text" else roles.target,
    ]
    used = [index for index in numeric if index is not None]
    decimal = dialect.decimal or find_decimal(
        samples(), used, columns, layout.delimiter if columns.count > 1 else "", notes
    )
    X = NumberColumns(roles.features, columns, decimal, ignorable=request.width is None)
    weights = NumberColumns([] if roles.weight is None else [roles.weight], columns, decimal, False)
    target = TargetColumn(roles.target, columns, decimal, request)
    rows, done = samples(), 0
    while block := list(itertools.islice(rows, _BLOCK // columns.count + 1)):
        share = request.share(done)
        X.add(block[share])
        weights.add(block[share])
        target.add(block, share)
        done += len(block)
    return Table(
        X.values(),
        target.values(notes),
        None if roles.weight is None else weights.values()[:, 0],
        columns.names and [columns.names[index] for index in roles.features],
        columns.name(roles.target),
        notes,
        roles.features,
        columns.count,
    )


def _head(lines: Iterator[str], dialect: Dialect) -> list[str]:
    head, left = [], _HEAD + (dialect.header_line or 0)
    for line in lines:
        head.append(line)
        if not (left := left - bool(line.strip(' ,;\t\n"'))):
            break
    return head


def _unnamed(layout: Layout, columns: Columns) -> tuple[set[int], set[int]]:
    """Return the columns with neither a name nor content, and those that only name the rows."""
    empty: set[int] = set()
    row_names: set[int] = set()
    for index in range(columns.count):
        name = columns.name(index)
        if name is None or re.fullmatch(r"Unnamed: 0(\.\d)?", name):
            cells = [row[index].strip() for row in layout.samples if index < len(row)]
            if not any(cells):
                empty.add(index)
            elif columns.names and index == len(empty) + len(row_names):
                distinct = len(set(cells)) == len(cells)
                if distinct and all(cell.isdecimal() or not is_number(cell) for cell in cells):
                    row_names.add(index)
    return empty, row_names


def _notes_on_row_numbers(
    layout: Layout, columns: Columns, roles: Roles, row_names: set[int]
) -> Iterator[str]:
    for index in sorted(row_names - roles.ignored - {roles.target, roles.weight}):
        yield f"{columns.place(index)} has no name, so it is taken for row names and left out"
    first = roles.features[0]
    cells = [row[first].strip() for row in layout.samples if first < len(row)]
    counts = (list(map(str, range(start, start + len(cells)))) for start in (0, 1))
    if len(cells) > 5 and cells in counts:
        remedy = columns.how_to_ignore(first)
        yield f"{columns.place(first)} counts the rows; if it is no feature, {remedy}"


def _checked(rows: Iterator[Row], columns: Columns, empty: set[int]) -> Iterator[Row]:
    """Yield the rows, of which each must be a sample whose cells lie under the header's."""
    kept = [index for index in range(columns.count) if index not in empty]
    first, least = kept[0], 1 + max((i for i in kept if columns.name(i)), default=kept[-1])
    line = 0
    totals: list[int] = []
    for line, cells in rows:
        if len(cells) < least or any(map(str.strip, cells[columns.count :])):
            remedy = "put quotes around a cell that holds the delimiter"
            if len(cells) < least:
                remedy = "complete the row, or delete it if it is a note"
            reason = f"the table has {least} columns, and this row {len(cells)}; {remedy}"
            raise TableError(reason, f"line {line}")
        cells += [""] * (columns.count - len(cells))
        for index in empty:
            if cells[index].strip():
                raise TableError(
                    f"{quoted(cells[index])} stands in a column that has no name and starts empty; "
                    f"delete it, or {columns.how_to_ignore(index)}",
                    f"line {line}, {columns.place(index)}",
                )
        if cells[first].strip() == columns.name(first) and list(map(tidy, cells)) == columns.names:
            raise TableError("the header is repeated; delete this row", f"line {line}")
        if len(totals) < 2 and _TOTAL.fullmatch(cells[first]):
            totals.append(line)
        yield line, cells
    if totals == [line]:
        raise TableError("the last row sums up the others; delete it", f"line {line}")
