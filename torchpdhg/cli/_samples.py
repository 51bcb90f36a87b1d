"""The samples that `fit` learns from, and finding the features that a flag names."""

import argparse
import json
import re
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from torchpdhg.cli._console import UsageError, shows_progress
from torchpdhg.cli._data import holds_table, read_data_table

if TYPE_CHECKING:
    from torchpdhg._ranks import Ranks


class Samples(NamedTuple):
    """This rank's rows."""

    X: Any
    y: Any
    numbers: Sequence[int]  # of the features: their columns in a table, or their LIBSVM indices
    last_number: int  # of any column
    weights: Any = None
    index_base: int | None = None
    features: list[str] | None = None
    target: str | None = None

    def select(self, text: str, flag: str) -> list[int]:
        """Return the features in a list of names, numbers, ranges and patterns with *."""
        from torchpdhg.io._tables import Columns

        columns = Columns(len(self.numbers), self.features)
        found: list[int] = []
        for part in [text] if columns.named(text) else text.split(","):
            if not (some := columns.named(part) or self._numbered(part) or columns.like(part)):
                raise UsageError(f"{flag}: {part!r} is no feature; {self._choices()}")
            found += some
        return sorted(set(found))

    def name(self, feature: int) -> str:
        return self.features[feature] if self.features else f"feature {self.numbers[feature]}"

    def _numbered(self, text: str) -> range:
        if not (match := re.fullmatch(r" *(-?[0-9]{1,12})(?:-([0-9]{1,12}))? *", text)):
            return range(0)
        first = int(match[1]) + (self.last_number + 1) * (int(match[1]) < 0)
        last = int(match[2] or first)
        if last > self.last_number:
            return range(0)
        return range(bisect_left(self.numbers, first), bisect_right(self.numbers, last))

    def _choices(self) -> str:
        from torchpdhg.io._tables import listed

        if self.features:
            return f"the features are {listed(self.features)}"
        return f"the features are numbered from {self.numbers[0]} to {self.numbers[-1]}"


def read_samples(args: argparse.Namespace, classes: bool, ranks: "Ranks | None" = None) -> Samples:
    """Read DATA, or this rank's share of it. The targets are `classes`, or else numbers."""
    from torchpdhg.io._libsvm import read_libsvm, read_share

    if ranks is None:
        if holds_table(args):
            return _table(args, classes, 0, 1)
        data = read_libsvm(args.data, index_base=args.index_base, progress=shows_progress(args))
    else:
        with ranks.together():
            if holds_table(args):
                return _table(args, classes, ranks.index, ranks.count)
        data = read_share(args.data, args.index_base, ranks)
    numbers = range(data.index_base, data.index_base + data[0].shape[1])
    return Samples(data[0], data[1], numbers, numbers[-1], index_base=data.index_base)


def _table(args: argparse.Namespace, classes: bool, rank: int, ranks: int) -> Samples:
    kind = "numbers" if not classes else "text" if args.text_labels else "labels"
    table = read_data_table(
        args, target_kind=kind, weight=args.sample_weight, rank=rank, ranks=ranks
    )
    numbers = [place + 1 for place in table.places]
    return Samples(
        table.X, table.y, numbers, table.width, table.weights, None, table.features, table.target
    )


def gathered(values: Any, ranks: "Ranks") -> Any:
    """Join the labels of all ranks. Only floats travel as they are, and the rest as codes."""
    import numpy as np

    if ranks.count == 1:
        return values
    if values.dtype.kind == "f":
        return ranks.concatenate(values.astype(float))
    texts = ranks.texts(json.dumps(np.unique(values).tolist()))
    classes = np.unique([label for text in texts for label in json.loads(text)])
    return classes[ranks.concatenate(np.searchsorted(classes, values))]
