"""The model at one tile of an image, and at the pixels around it."""

from collections.abc import Iterable
from typing import Any

from torchpdhg._images.kernels.arguments import Model, Pair, StepSizes
from torchpdhg._images.kernels.pixels import Pixels
from torchpdhg._images.kernels.regularizers import ROW, SLICE, Link
from torchpdhg._tensors import Shape
from torchpdhg._tracing.symbols import where
from torchpdhg._triton.arrays import Array
from torchpdhg._triton.control import Variable, span
from torchpdhg._triton.tile import LINE, SHEET, Tile
from torchpdhg._triton.values import Value, constant

HERE = (0, 0, 0)


def moved(at: Shape, axis: int, step: int) -> Shape:
    return tuple(offset + step * (other == axis) for other, offset in enumerate(at))


def tiling(model: Model, samples: Any, x: Any) -> tuple[list[Any], Shape]:
    """Return the lengths of (listed sample, set, slice, row, column), and the sizes of a tile."""
    penalty, (_, sets, _, _, slices, rows, width) = model.penalty, x.shape
    if not penalty.has_axis(SLICE):
        return [samples.shape[0], sets, 1, 1, width], LINE
    height, across = SHEET
    # With two pixels for each thread, these would run out of registers.
    if model.channels.count > 1 or penalty.sources > 1:
        height //= 2
    if penalty.has_axis(ROW):
        return [samples.shape[0], sets, slices, rows, width], (height, across)
    return [samples.shape[0], sets, slices, 1, width], (height, 1, across)


class TilePixels(Pixels):
    """Its `at` shifts the tile along each axis. Pixels beyond the image read as zero."""

    def __init__(self, program: Value, model: Model, z: Pair, steps: StepSizes, dtype: Any) -> None:
        self.tile, self._z = Tile(program, *tiling(model, steps.samples, z.x)), z
        self.sample = steps.samples[self.tile.index[0]]
        super().__init__(model, steps, self.sample, dtype)

    def locate(self, *index: Any) -> tuple[list[Any], Value]:
        """Return the index into a whole array, and which of its entries exist."""
        *head, at = index
        _, own_set, *position = self.tile.shifted(at)
        return [self.sample, own_set, *head, *position], self.tile.inside(at)

    def x(self, *index: Any) -> Value:
        return self.read(self._z.x, *index)

    def y(self, *index: Any) -> Value:
        return self.read(self._z.y, *index)

    def read(self, array: Array, *index: Any) -> Value:
        return array.load(*self.locate(*index)).to(self.dtype)

    def write(self, array: Array, value: Any, *index: Any) -> None:
        array.store(*self.locate(*index), value)

    def difference(self, link: Link, channel: Any, at: Shape) -> Value:
        here, ahead = (self.x(channel, link.source, moved(at, link.axis, k)) for k in (0, 1))
        return self.interior(ahead - here, link.axis, at)

    def interior(self, vector: Any, axis: int, at: Shape) -> Value:
        return where(self.tile.inside(at) & self.tile.inside(moved(at, axis, 1)), vector, 0)

    def constant(self, number: Any, at: Shape) -> Value:
        return constant(number, self.dtype).broadcast(self.tile.shape)

    def variable(self, first: Any) -> Variable:
        return Variable(first)

    def span(self, count: int) -> Iterable[Value]:
        return span(count)
