"""Class labels on their way in from text, and on their way out to a spreadsheet."""

import re

import numpy as np

from torchpdhg.io._tables._numbers import SPREADSHEET_ERROR, is_missing, parse
from torchpdhg.io._tables._table import TableError, quoted

# 007, 12E3 and more digits than a float holds are codes. So are 5%, $5 and TRUE, as labels.
_CODE = re.compile(r"^[-+]?(0\d|\d+[eE]\d+$|\d{16,}$)|[^-−+\d.,eE'\s]")
_MONTH = "jan|f[eé][bv]|m[aä]r|mrz|a[pbv]r|ma[iy]|ju[nli]|a[uo][gû]|sep|o[ck]t|nov|d[eéi][cz]|ene"
_NOT_TEXT = re.compile(
    rf"[-+=@'#\s\d＝＋－＠−]|[(.,$€£¥₹]+[-\s]*\d|sep=|({_MONTH})[^\W\d]*[-./, ]*\d", re.IGNORECASE
)


def read_labels(places: dict[str, str], decimal: str, as_text: bool) -> np.ndarray:
    """Return the class of each spelling in `places`, which says where each first stands."""
    for text, place in places.items():
        if not text or SPREADSHEET_ERROR.fullmatch(text):
            raise TableError("the label is missing; fill it in or delete the row", place)
    numbers = {
        text: None if _CODE.search(text) else parse(text, decimal)
        for text in places
        if not is_missing(text)
    }
    if as_text or not numbers or None in numbers.values():
        return np.array(list(places))
    spellings: dict[float | None, str] = {}
    for text, place in places.items():
        if text not in numbers:
            raise TableError(
                f"{quoted(text)} stands among numbers, so the label seems to be missing; delete "
                "the row, or pass --text-labels if it is a class",
                place,
            )
        if (first := spellings.setdefault(numbers[text], text)) != text:
            raise TableError(
                f"the labels {quoted(first)} and {quoted(text)} are one number; spell them alike, "
                "or pass --text-labels if they are two classes",
                place,
            )
    return np.array(list(numbers.values()))


def as_cell(label: str) -> str:
    """Return a text label as a CSV cell that a spreadsheet neither computes nor converts."""
    return quoted_cell("'" + label if _NOT_TEXT.match(label) else label)


def quoted_cell(label: str) -> str:
    return '"' + label.replace('"', '""') + '"' if re.search('[,;"\t\r\n]', label) else label
