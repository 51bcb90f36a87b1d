"""What every reader of tables is asked for, and what it returns."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np


@dataclass(frozen=True)
class Request:
    """The part of a table to read. A column is given by its name, or else by its number from 1.

    Attributes:
        target: The column to predict.
        target_kind: "numbers" for a regressor, "text" for labels as they are spelt, and "labels"
            for labels that are numbers if they all look like numbers.
        target_optional: Go without a target that is absent or unusable.
        target_file: An .npy file with the targets of an .npz matrix.
        weight: The column of sample weights.
        ignore: Columns to leave out.
        features: A model's columns, in its order. By default all that have no other role.
        width: How many features a model has.
        rank: Which of every `ranks` rows to keep.
        ranks: How many processes share the rows.
    """

    target: str | None = None
    target_kind: Literal["numbers", "labels", "text"] = "numbers"
    target_optional: bool = False
    target_file: Path | None = None
    weight: str | None = None
    ignore: tuple[str, ...] = ()
    features: tuple[str, ...] | None = None
    width: int | None = None
    rank: int = 0
    ranks: int = 1

    def share(self, first_row: int = 0) -> slice:
        """Return the rows to keep of a block that starts at `first_row` of the table."""
        return slice((self.rank - first_row) % self.ranks, None, self.ranks)


class Table(NamedTuple):
    """Samples, with the names of their columns if they have any, and notes for the user."""

    X: Any
    y: np.ndarray | None
    weights: np.ndarray | None
    features: list[str] | None
    target: str | None
    notes: list[str]
    places: list[int]  # of the features among the file's columns, from 0
    width: int  # the number of those columns


class TableError(ValueError):
    """A fault and its place in the file. `read_table` adds the file's name."""

    def __init__(self, reason: str, place: str = "") -> None:
        super().__init__(f", {place}: {reason}" if place else f": {reason}")
        self.summary = f"{place}: {reason}" if place else reason


def quoted(text: str) -> str:
    return repr(text if len(text) <= 40 else text[:37] + "...")


def listed(names: list[str]) -> str:
    more = f" and {len(names) - 8} more" if len(names) > 8 else ""
    return ", ".join(map(quoted, names[:8])) + more
