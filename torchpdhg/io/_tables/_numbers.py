"""Numbers as spreadsheets show them: 1,234.5 or 1.234,5, 12%, (3), $4 and TRUE."""

import math
import re

import numpy as np

from torchpdhg.io._tables._table import quoted

_MISSING = {"", "na", "n/a", "n.a.", "nan", "null", "none", "<na>", "?", "-", "--", "–", "—", "."}
SPREADSHEET_ERROR = re.compile(r"#(N/A|NV|NUM!|REF!|NAME\?|NULL!|VALUE!|WERT!|DIV/0!|#+)")
_CURRENCY = "$€£¥₹"
_LOOKALIKES = str.maketrans("−–’\xa0\u202f\u2009", "--'   ")
_TRUTH = {"true": 1.0, "false": 0.0}
_DATE = re.compile(r"\d{1,4}([-/.])\d\d?\1\d{1,4}\b|\d\d?:\d\d|\d\d?[-/ ][A-Za-z]{3}\b")


def _pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    # A comma also groups by two in India: 12,34,567.
    grouped = (
        rf"[1-9]\d{{0,2}}(?P<mark>[{grouping}' ])(?:\d{{3}}(?P=mark)|\d\d(?=,)(?P=mark))*\d{{3}}"
    )
    return re.compile(
        rf"(?P<sign>[-+]?)(?:(?P<before>[{_CURRENCY}]) ?(?P<late_sign>-?))?(?=[{decimal}]?\d)"
        rf"(?P<whole>{grouped}|\d*)(?:[{decimal}](?P<fraction>\d*))?"
        rf"(?:[eE](?P<exponent>[-+]?\d{{1,4}}))?(?: ?(?P<after>[%{_CURRENCY}]))?",
        re.ASCII,
    )


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN = {mark: re.compile(rf"[-+0-9eE {mark}\t]*+") for mark in _NUMBER}


def parse(cell: str, decimal: str) -> float | None:
    """Return the finite number that a cell shows with this decimal mark, if it shows one."""
    text = cell.translate(_LOOKALIKES).strip()
    if text[:1] == "(" and text[-1] == ")":  # An accountant's minus.
        text = "-" + text[1:-1]
    if not (match := _NUMBER[decimal].fullmatch(text)):
        return _TRUTH.get(text.lower())
    part = match.groupdict("")
    if part["sign"] and part["late_sign"]:
        return None
    whole = part["whole"].replace(part["mark"], "")
    exponent = int(part["exponent"] or 0) - 2 * (part["after"] == "%")
    value = float(f"{part['sign']}{part['late_sign']}{whole}.{part['fraction']}e{exponent}")
    return value if math.isfinite(value) else None


def parse_plain(cells: list[str], decimal: str) -> np.ndarray | None:
    """Convert cells all at once, or return None if any of them needs `parse`."""
    joined = "\t".join(cells)
    if not _PLAIN[decimal].fullmatch(joined):
        return None
    try:
        values = np.array(cells if decimal == "." else joined.replace(",", ".").split("\t"), float)
    except ValueError:
        return None
    return values if len(values) == len(cells) and np.isfinite(values).all() else None


def is_number(cell: str) -> bool:
    return any(parse(cell, decimal) is not None for decimal in _NUMBER)


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in _MISSING or bool(SPREADSHEET_ERROR.fullmatch(cell.strip()))


def currency(cell: str) -> str | None:
    return next((symbol for symbol in _CURRENCY if symbol in cell), None)


def fault(cell: str, decimal: str) -> str:
    """Say why a cell is no number, and how to mend it."""
    text = quoted(cell.strip())
    if is_missing(cell):
        shown = f" ({text})" if cell.strip() else ""
        return f"the value is missing{shown}; fill it in or delete the row"
    if is_number(cell):
        return (
            f"{text} does not have {decimal!r} as its decimal mark, as the rest of the table "
            "is taken to; write all numbers alike"
        )
    if _DATE.match(cell.strip()):
        return f"{text} is a date or a time; turn it into a number such as a count of days"
    if re.fullmatch(r"[-+]?(inf|infinity|∞|[\d.,]+e\+?\d+)", cell.strip().lower()):
        return f"{text} is not finite; correct it or delete the row"
    return f"{text} is text, not a number; correct it, give each category a column of 0 and 1"
