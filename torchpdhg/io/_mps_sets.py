"""An MPS file may hold several sets of right-hand sides, ranges and bounds; the first counts."""

import re

NUMBER = re.compile(r"\s*([+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|[+-]?inf(inity)?)?\s*", re.IGNORECASE)
_WITHOUT_VALUE = ("FR", "MI", "PL", "BV")  # types of bound
# A line of the fixed format: its type, its set, a row or a column, and a number.
_FIXED_LINE = re.compile(r" (..) (.{8})  (\S.{7})  (.{12})(   .*)?")
_MOST_NAMED = 3  # of the sets that are left out, in a note


class FirstSets:
    """Tells the lines of each section's first set from those of its other sets."""

    SECTIONS = ("RHS", "RANGES", "BOUNDS")

    def __init__(self) -> None:
        self._names: dict[str, dict[str, None]] = {section: {} for section in self.SECTIONS}

    def keeps(self, section: str, line: str) -> bool:
        """Say whether a line counts. One that names no set always does."""
        names = self._names[section]
        name = _fixed_name(line)
        if name is None:
            words = line.split()
            name = _bounds_name(words, names) if section == "BOUNDS" else _sides_name(words)
        if name:
            names[name] = None
        return not name or name == next(iter(names))

    def notes(self) -> list[str]:
        notes = []
        for section, names in self._names.items():
            if len(names) > 1:
                first, *others = map(repr, names)
                listed = ", ".join(others[:_MOST_NAMED] + ["…"] * (len(others) > _MOST_NAMED))
                notes.append(
                    f"its {section} section has {len(names)} sets; the first, {first}, is used "
                    f"and not {listed}"
                )
        return notes


def _fixed_name(line: str) -> str | None:
    """Return the set of a line that fits the fixed format, whose names may hold spaces."""
    if (fields := _FIXED_LINE.fullmatch(line.rstrip().ljust(36))) is None:
        return None
    kind, name, _, value, _ = fields.groups()
    complete = value.strip() or kind in _WITHOUT_VALUE
    return name.strip() if complete and NUMBER.fullmatch(value) else None


def _sides_name(words: list[str]) -> str:
    return words[0] if len(words) in (3, 5) else ""  # Rows and values come in pairs.


def _bounds_name(words: list[str], known: dict[str, None]) -> str:
    named = len(words) == 4
    if len(words) == 3 and words[0].upper() in _WITHOUT_VALUE:
        # These are a set and a column, or a column and a value that is not needed.
        named = words[1] in known or not NUMBER.fullmatch(words[2])
    return words[1] if named else ""
