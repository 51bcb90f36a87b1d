"""Turning the cells of a CSV file into numbers and labels, with one decimal mark throughout."""

from collections.abc import Iterable

import numpy as np

from torchpdhg.io._tables._columns import Columns
from torchpdhg.io._tables._csv_text import Row
from torchpdhg.io._tables._labels import read_labels
from torchpdhg.io._tables._numbers import currency, fault, is_missing, parse, parse_plain
from torchpdhg.io._tables._table import Request, TableError, quoted


def find_decimal(
    rows: Iterable[Row], used: list[int], columns: Columns, delimiter: str, notes: list[str]
) -> str:
    """Return the decimal mark of the first number that can be read in one way only."""
    doubtful: dict[str, tuple[str, str]] = {}
    for line, cells in rows:
        if "." not in (joined := "".join(cells)) and "," not in joined:
            continue
        for index in used:
            cell = cells[index]
            if mark := "," if "," in cell else "." if "." in cell else None:
                with_point, with_comma = parse(cell, "."), parse(cell, ",")
                if (with_point is None) != (with_comma is None):
                    return "," if with_point is None else "."
                if with_point != with_comma and mark not in doubtful:
                    doubtful[mark] = cell, f"line {line}, {columns.place(index)}"
    # Semicolons are the sign of a country where 1.234 may well be a whole number.
    if doubt := doubtful.get(",") or (delimiter == ";" and doubtful.get(".")):
        cell, place = doubt
        raise TableError(
            f"{quoted(cell)} may be {parse(cell, '.'):g} or {parse(cell, ','):g}, and no other "
            "number settles it; pass --decimal . for the first, or --decimal , for the second",
            place,
        )
    if doubtful and delimiter != ",":
        notes.append(
            f"the point in {quoted(doubtful['.'][0])} is read as a decimal mark; if it separates "
            "thousands, pass --decimal ,"
        )
    return "."


class NumberColumns:
    """Converts some columns of a file, a block of rows at a time."""

    def __init__(self, indices: list[int], columns: Columns, decimal: str, ignorable: bool) -> None:
        self._indices, self._columns, self._decimal = indices, columns, decimal
        self._ignorable = ignorable
        self._currencies: dict[int, str] = {}
        self._blocks = [np.empty((0, len(indices)))]

    def add(self, rows: list[Row]) -> None:
        width = len(self._indices)
        cells = [row[index] for _, row in rows for index in self._indices]
        if (values := parse_plain(cells, self._decimal)) is None:
            values = np.empty(len(cells))
            for offset, index in enumerate(self._indices):
                column = parse_plain(cells[offset::width], self._decimal)
                values[offset::width] = (
                    [self._number(row, index) for row in rows] if column is None else column
                )
        self._blocks.append(values.reshape(len(rows), width))

    def values(self) -> np.ndarray:
        return np.concatenate(self._blocks)

    def _number(self, row: Row, index: int) -> float:
        line, cell = row[0], row[1][index]
        value, symbol = parse(cell, self._decimal), currency(cell)
        if value is None:
            reason = fault(cell, self._decimal)
        elif symbol and self._currencies.setdefault(index, symbol) != symbol:
            reason = f"{quoted(cell)} follows amounts in {self._currencies[index]}; convert it"
        else:
            return value
        if self._ignorable:
            reason += f", or {self._columns.how_to_ignore(index)}"
        raise TableError(reason, f"line {line}, {self._columns.place(index)}")


class TargetColumn:
    """Collects the target. Every rank sees all labels, so that all agree on their type."""

    def __init__(self, index: int | None, columns: Columns, decimal: str, request: Request) -> None:
        self._index, self._columns, self._decimal, self._request = index, columns, decimal, request
        self._numbers = NumberColumns([index or 0], columns, decimal, ignorable=False)
        self._places: dict[str, str] = {}
        self._codes: dict[str, int] = {}
        self._own: list[int] = []
        self._error: TableError | None = None

    def add(self, block: list[Row], share: slice) -> None:
        if self._index is None or self._error:
            return
        if self._request.target_kind == "numbers":
            try:
                self._numbers.add(block[share])
            except TableError as error:
                self._error = error
            return
        labels = [cells[self._index].strip() for _, cells in block]
        for (line, _), label in zip(block, labels, strict=True):
            if label not in self._codes:
                self._codes[label] = len(self._codes)
                self._places[label] = f"line {line}, {self._columns.place(self._index)}"
        self._own += map(self._codes.__getitem__, labels[share])

    def values(self, notes: list[str]) -> np.ndarray | None:
        kind = self._request.target_kind
        if self._index is None:
            return None
        try:
            if self._error:
                raise self._error
            if kind == "numbers":
                return self._numbers.values()[:, 0]
            classes = read_labels(self._places, self._decimal, as_text=kind == "text")
        except TableError as error:
            if not self._request.target_optional:
                raise
            notes.append(f"the predictions are not scored, because of {error.summary}")
            return None
        if kind == "labels":
            notes += (
                f"{quoted(label)} is read as a class, not as a missing label ({place})"
                for label, place in self._places.items()
                if is_missing(label)
            )
        return classes[np.array(self._own, int)]
