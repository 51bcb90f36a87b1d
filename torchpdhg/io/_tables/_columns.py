"""Giving each column of a table its role: feature, target, weight, or none."""

import re
import shlex
import unicodedata
from collections import defaultdict
from collections.abc import Collection
from fnmatch import fnmatchcase
from typing import NamedTuple

from torchpdhg.io._tables._table import Request, TableError, listed, quoted


class Roles(NamedTuple):
    features: list[int]
    target: int | None
    weight: int | None
    ignored: set[int]


def tidy(name: str) -> str:
    """Remove the differences between two names that nobody can see."""
    return " ".join(unicodedata.normalize("NFC", re.sub("[\ufeff\u200b]", "", name)).split())


class Columns:
    """The columns of one file. Without a header they have numbers alone."""

    def __init__(self, count: int, names: list[str] | None = None) -> None:
        self.count, self.names = count, names and [tidy(name) for name in names]
        self._exact, self._caseless = defaultdict(list), defaultdict(list)
        for index, name in enumerate(self.names or ()):
            self._exact[name].append(index)
            self._caseless[name.casefold()].append(index)

    def name(self, index: int | None) -> str | None:
        return self.names[index] or None if self.names and index is not None else None

    def named(self, name: str) -> list[int]:
        return self._exact.get(tidy(name)) or self._caseless.get(tidy(name).casefold(), [])

    def like(self, pattern: str) -> list[int]:
        """Return the columns whose names match a pattern, in which * stands for any text."""
        literal = re.sub(r"[\[?]", r"[\g<0>]", tidy(pattern).casefold())
        return [
            k for k, name in enumerate(self.names or ()) if fnmatchcase(name.casefold(), literal)
        ]

    def place(self, index: int) -> str:
        name = self.name(index)
        return f"column {index + 1}" + (f" ({quoted(name)})" if name else "")

    def how_to_ignore(self, index: int) -> str:
        return (
            f"leave the column out with --ignore {shlex.quote(self.name(index) or str(index + 1))}"
        )

    def roles(self, request: Request, unused: Collection[int] = ()) -> Roles:
        """Answer a request. The `unused` columns are features only if a model names them."""
        ignored = {index for name in request.ignore for index in self._find(name, "--ignore")}
        target = weight = None
        if request.target_optional:
            found = self.named(request.target or "") if request.target else []
            target = found[0] if len(found) == 1 and found[0] not in ignored else None
        elif request.target is not None:
            target = self._one(self._find(request.target, "--target"), ignored)
        elif request.width is None:
            raise TableError(f"say which column to predict with --target; {self._choices()}")
        if request.weight is not None:
            weight = self._one(self._find(request.weight, "--sample-weight"), ignored)
            if weight == target:
                raise TableError("--target and --sample-weight name the same column")
        if request.features is not None and self.names:
            features = self._matched(request.features, ignored)
        else:
            taken = {target, weight, *ignored, *unused}
            features = [index for index in range(self.count) if index not in taken]
            self._check_rest(features, request.width)
        return Roles(features, target, weight, ignored)

    def _matched(self, names: tuple[str, ...], ignored: set[int]) -> list[int]:
        known = set(map(tidy, names))
        # Another case will do, unless the model knows that spelling as another column.
        found = [
            [i for i in self.named(name) if self.name(i) == name or self.name(i) not in known]
            for name in map(tidy, names)
        ]
        if missing := [name for name, places in zip(names, found, strict=True) if not places]:
            raise TableError(
                f"the model needs {listed(missing)}, but {self._choices()}; add or rename columns"
            )
        return [self._one(places, ignored) for places in found]

    def _check_rest(self, features: list[int], width: int | None) -> None:
        if width is not None and len(features) != width:
            raise TableError(
                f"the model has {width} features and the table {len(features)}, with no names to "
                "match them by; --target and --ignore take columns out"
            )
        if not features:
            raise TableError("no column is left as a feature")
        if self.names and width is None:
            left_out = set(range(self.count)).difference(features)
            for index in features:
                if not self.names[index]:
                    remedy = f"give it one, or {self.how_to_ignore(index)}"
                    raise TableError(f"it has no name; {remedy}", self.place(index))
                self._one(self._exact[self.names[index]], left_out)

    def _find(self, name: str, flag: str) -> list[int]:
        if found := self.named(name):
            return found
        if re.fullmatch(r"-?[0-9]{1,12}", name) and 0 < abs(number := int(name)) <= self.count:
            return [number - 1 if number > 0 else self.count + number]
        raise TableError(f"{flag} {quoted(name)} is no column; {self._choices()}")

    def _one(self, found: list[int], ignored: set[int]) -> int:
        kept = [index for index in found if index not in ignored]
        if not kept:
            raise TableError("it is needed, so --ignore cannot leave it out", self.place(found[0]))
        if len(kept) > 1:
            raise TableError(
                f"columns {kept[0] + 1} and {kept[1] + 1} are both called "
                f"{quoted(self.name(kept[0]) or '')}; rename one, or pass --ignore {kept[1] + 1}"
            )
        return kept[0]

    def _choices(self) -> str:
        if self.names:
            return f"the columns are {listed([name for name in self.names if name])}"
        return f"the columns are numbered from 1 to {self.count}"
