"""Adds up a footprint's taps on CUDA. A thread owns one entry in each image of a group."""

import numpy as np
from torch import Tensor

from torchpdhg._tracing.symbols import add, clamp
from torchpdhg._triton.arrays import Array, Shifted
from torchpdhg._triton.control import Variable, span
from torchpdhg._triton.kernel import kernel
from torchpdhg._triton.tile import Tile, count_tiles
from torchpdhg._triton.values import Value, constant
from torchpdhg.operators._projection.footprint import TAPS, Footprint, Group

_RUN = (256,)  # one entry for each thread, since a small image has few enough programs as it is


def launch(footprint: Footprint, source: Tensor, length: int, result: Tensor) -> None:
    """Both are (groups, images, lines, entries). The source has `length` between its margins."""
    programs, group = count_tiles((len(result), *result.shape[2:]), _RUN), Group(result.shape[1])
    _project(programs, source.dtype, footprint, group, source, length, result)


@kernel
def _project(
    program: Value, footprint: Footprint, group: Group, source: Array, length: Value, result: Array
) -> None:
    tile, images = Tile(program, (result.shape[0], *result.shape[2:]), _RUN), range(group.size)
    number, line, entries = tile.index
    taps = footprint.at(line, entries.to(source.dtype))
    totals = [Variable(constant(0, source.dtype).broadcast(tile.shape)) for _ in images]
    for step in span(footprint.steps(source)):
        row, places, weights = taps(step)
        first = clamp(places, -TAPS, length).to(np.int64)
        for image, total in zip(images, totals, strict=True):
            total.value += add(
                weight * source[number, image, row, Shifted(first, TAPS + k)]
                for k, weight in enumerate(weights)
            )
    for image, total in zip(images, totals, strict=True):
        result.store((number, image, line, entries), tile.inside(), total.value)
