"""Adds up the terms of a check, tile by tile.

Atomic additions would save the table of tiles, but their order, and so the gap, would vary by run.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpdhg._images.kernels.arguments import Coupling, Model, Pair, StepSizes
from torchpdhg._images.kernels.regularizers import Link
from torchpdhg._images.kernels.sums import MAXIMA, add_pixels
from torchpdhg._images.tiles.pixels import HERE, TilePixels, moved
from torchpdhg._tracing.symbols import maximum, where
from torchpdhg._triton.arrays import Array
from torchpdhg._triton.control import Variable
from torchpdhg._triton.kernel import kernel
from torchpdhg._triton.tile import Tile
from torchpdhg._triton.values import Value, constant


class Totals:
    """Running sums over a tile, by name. Only those in `columns` are kept."""

    def __init__(self, tile: Tile, columns: tuple[str, ...]) -> None:
        self._inside, zero = tile.inside(), constant(0, np.float64).broadcast(tile.shape)
        self._totals = {name: Variable(zero) for name in columns}

    def add(self, at: Any, **terms: Any) -> None:
        for name in (name for name in terms if name in self._totals):
            total, term = self._totals[name], where(self._inside, terms[name], 0)
            total.value = maximum(total.value, term) if name in MAXIMA else total.value + term

    def write(self, table: Array, sample: Value, program: Value) -> None:
        for column, (name, total) in enumerate(self._totals.items()):
            value = total.value.reduce("max" if name in MAXIMA else "sum")
            table.store((sample, column, program % table.shape[-1]), True, value)


def totals_of(
    launch: Callable[[Tensor], None], shape: tuple[int, int], columns: tuple[str, ...], on: Tensor
) -> Tensor:
    """Have a table for (samples, tiles) filled, and return a row of `columns` for each sample."""
    launch(table := on.new_zeros((shape[0], len(columns), shape[1]), dtype=torch.float64))
    totals = table.sum(2)
    for column in (k for k, name in enumerate(columns) if name in MAXIMA):
        totals[:, column] = table[:, column].amax(1)
    return totals


@kernel
def measure(
    program: Value,
    model: Model,
    z: Pair,
    steps: StepSizes,
    coupling: Coupling,
    limits: tuple[Array, Array] | None,
    columns: tuple[str, ...],
    table: Array,
) -> None:
    p = TilePixels(program, model, z, steps, np.float64)

    def behind(channel: Any, link: Link, _: Value) -> Value:
        return p.y(channel, link.target, moved(HERE, link.axis, -1))

    totals = Totals(p.tile, columns)
    add_pixels(totals, p, behind, coupling, limits and [end[p.sample] for end in limits], HERE)
    totals.write(table, p.sample, program)
