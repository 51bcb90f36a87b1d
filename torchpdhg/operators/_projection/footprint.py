"""What a geometry tells the kernels."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from torchpdhg._tracing.symbols import maximum

TAPS = 4  # the most neighbours in one line, and so the zeros on each side of it
OVERREAD = 32  # further entries after a line, since the CPU reads two whole vectors from a place


@dataclass(frozen=True)
class Group:
    """How many images a kernel takes at once. It is a constant of the code."""

    size: int


class Taps(NamedTuple):
    """The share of one line of the source in some entries of the result, as symbols."""

    line: Any
    first: Any  # the place of the first neighbour, a whole float that may lie outside the line
    weights: list[Any]


class Footprint(Protocol):
    """A named tuple of a table with one row for each view, and of further numbers."""

    def steps(self, source: Any) -> Any:
        """Return how many `Taps` make an entry."""

    def at(self, line: Any, places: Any) -> Callable[[Any], Taps]:
        """Return the taps of each step, for the entries at these places in a line of the result."""


class Pass(NamedTuple):
    """One launch. Its footprint is `kind(table, *numbers)`."""

    kind: Callable[..., Footprint]
    table: np.ndarray
    numbers: tuple[float, ...]


class Passes(NamedTuple):
    """A ray steps through the rows of the image, or its columns if it runs more along the rows."""

    forward: list[tuple[np.ndarray, Pass]]  # for rows and for columns, each with its views
    backward: Pass


def hat(distance: Any, height: Any = 1.0) -> Any:
    """Return the weight of linear interpolation, or zero if the height is."""
    return maximum(height - abs(distance), 0.0)
