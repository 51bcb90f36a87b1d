"""Adds up the terms of a check, row by row."""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from torchpdhg._images.kernels.arguments import Coupling, Model, Pair, StepSizes
from torchpdhg._images.kernels.regularizers import COLUMN, ROW, SLICE, Link
from torchpdhg._images.kernels.sums import MAXIMA, add_pixels
from torchpdhg._images.sweep.order import bands
from torchpdhg._images.sweep.pixels import Place, RowPixels
from torchpdhg._llvm.arrays import Array, Chunk, chunks
from torchpdhg._llvm.control import Variable, span
from torchpdhg._llvm.kernel import Turn, kernel
from torchpdhg._llvm.target import lanes
from torchpdhg._llvm.values import Value, constant, fold
from torchpdhg._tracing.symbols import maximum


class Totals:
    """Running sums by name. Only those in `columns` are kept, and the others cost nothing."""

    def __init__(self, columns: tuple[str, ...]) -> None:
        zero = constant(0, np.float64, lanes(np.float64))
        self._totals = {name: Variable(zero) for name in columns}

    def add(self, at: Chunk, **terms: Any) -> None:
        for name in (name for name in terms if name in self._totals):
            total = self._totals[name]
            total.value = self._combine(name)(total.value, at.keep(terms[name]))

    def write(self, row: Array) -> None:
        for column, (name, total) in enumerate(self._totals.items()):
            row[column] = fold(total.value, self._combine(name))

    @staticmethod
    def _combine(name: str) -> Callable[[Any, Any], Any]:
        return maximum if name in MAXIMA else operator.add


def reduced(table: np.ndarray, columns: tuple[str, ...]) -> np.ndarray:
    """Combine the rows of each sample in a fixed order, which does not depend on the threads."""
    rows = table.reshape(len(table), -1, len(columns))
    totals = np.einsum("ijk->ik", rows)
    for column in (k for k, name in enumerate(columns) if name in MAXIMA):
        totals[:, column] = rows[..., column].max(1)
    return totals


@kernel
def measure(
    turn: Turn,
    model: Model,
    z: Pair,
    steps: StepSizes,
    coupling: Coupling,
    limits: tuple[Array, Array] | None,
    columns: tuple[str, ...],
    table: Array,
) -> None:
    """Write each slice's sums to table[sample, set, slice]."""
    slices, rows, width = z.x.shape[-3:]
    for band in bands(turn, steps.samples, z.x):
        ends = limits and [end[band.sample] for end in limits]
        for index in span(band.start, band.stop):
            totals = Totals(columns)
            for line in span(rows) if model.penalty.has_axis(ROW) else [constant(0)]:
                place = Place(band.sample, band.set, index, line)
                has_next, has_last = [index < slices - 1, line < rows - 1], [index > 0, line > 0]
                ahead = _neighbours(place, z.x, has_next, 1)
                here = Pair(place.of(z.x), place.of(z.y))
                pixels = RowPixels(model, steps, place, here, ahead, has_next, np.float64)
                earlier = _neighbours(place, z.y, has_last, -1)
                for chunk in chunks(width, lanes(np.float64)):
                    behind = partial(_behind, pixels, earlier, has_last, chunk)
                    add_pixels(totals, pixels, behind, coupling, ends, chunk)
            totals.write(table[band.sample, band.set, index])


def _neighbours(place: Place, array: Array, exists: list[Value], way: int) -> list[Array]:
    return [
        place._replace(slice=place.slice + way * exists[SLICE]).of(array),
        place._replace(row=place.row + way * exists[ROW]).of(array),
    ]


def _behind(
    p: RowPixels,
    earlier: list[Array],
    exists: list[Value],
    chunk: Chunk,
    channel: Any,
    link: Link,
    here: Value,
) -> Value:
    if link.axis == COLUMN:
        return p.left_of(here, channel, link)
    return exists[link.axis] * earlier[link.axis][channel, link.target, chunk].to(np.float64)
