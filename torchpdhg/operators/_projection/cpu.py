"""Adds up a footprint's taps on the CPU, for one vector of the result at a time."""

from torch import Tensor

from torchpdhg._llvm.arrays import Array, Chunk
from torchpdhg._llvm.control import Variable, span
from torchpdhg._llvm.gather import count_lanes, gather
from torchpdhg._llvm.kernel import Turn, kernel
from torchpdhg._llvm.stages import run, share, threads_for
from torchpdhg._llvm.target import lanes
from torchpdhg._llvm.values import Value, constant
from torchpdhg._tracing.symbols import add, clamp, minimum
from torchpdhg.operators._projection.footprint import TAPS, Footprint, Group

# A weight is one long chain of operations. With several vectors, the CPU has others to work on.
_VECTORS = 2


def launch(footprint: Footprint, source: Tensor, length: int, result: Tensor) -> None:
    """Both are (groups, images, lines, entries). The source has `length` between its margins."""
    parts = threads_for(result.shape[2] * result.shape[3] * source.shape[2])
    for lines, target in zip(source.numpy(), result.numpy(), strict=True):
        run([_project(footprint, Group(len(lines)), lines, length, target)], parts)


@kernel
def _project(
    turn: Turn, footprint: Footprint, group: Group, source: Array, length: Value, result: Array
) -> None:
    dtype, width, images = (
        source.dtype,
        _VECTORS * lanes(source.dtype),
        range(group.size),
    )
    for line, start, stop in share(turn, result.shape[1], (result.shape[2] + width - 1) // width):
        for first in span(start * width, stop * width, width):
            taps = footprint.at(line, count_lanes(first, width, dtype))
            totals = [Variable(constant(0, dtype, width)) for _ in images]
            for step in span(footprint.steps(source)):
                row, places, weights = taps(step)
                rows = [source[image, row] + TAPS for image in images]
                found = gather(rows, clamp(places, -TAPS, length), len(weights))
                for total, values in zip(totals, found, strict=True):
                    total.value += add(w * v for w, v in zip(weights, values, strict=True))
            chunk = Chunk(first, width, minimum(result.shape[2] - first, width))
            for image, total in zip(images, totals, strict=True):
                result[image, line, chunk] = total.value
