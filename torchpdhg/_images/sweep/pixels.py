"""The model at one row of an image, one vector of pixels at a time."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from torchpdhg._images.kernels.arguments import Model, Pair, StepSizes
from torchpdhg._images.kernels.pixels import Pixels
from torchpdhg._images.kernels.regularizers import COLUMN, Link
from torchpdhg._llvm.arrays import Array, Chunk
from torchpdhg._llvm.control import Variable, span
from torchpdhg._llvm.target import lanes
from torchpdhg._llvm.values import Value, constant, shift


class Place(NamedTuple):
    """One row of the image."""

    sample: Any
    set: Any
    slice: Any
    row: Any

    def of(self, image: Array) -> Array:
        """View the row in all channels, and in all planes if there are any."""
        return self.within(image[self.sample, self.set], self.slice)

    def within(self, planes: Array, index: Any) -> Array:
        axis = len(planes.shape) - 3
        return planes.section(axis, index).section(axis, self.row)


class RowPixels(Pixels):
    """Its `at` is a `Chunk`.

    Args:
        rows: Those of x and y, in all channels and planes.
        ahead: Likewise the next slice and the next row of x, or the row itself where there is none.
        has_next: Whether there is one.
    """

    def __init__(
        self,
        model: Model,
        steps: StepSizes,
        place: Place,
        rows: Pair,
        ahead: Sequence[Array],
        has_next: Sequence[Value],
        dtype: Any,
    ) -> None:
        super().__init__(model, steps, place.sample, dtype)
        self.place, self.rows, self._ahead, self._has_next = place, rows, ahead, has_next
        self._vector, sources = Chunk(0, lanes(dtype)), model.penalty.sources
        self._left = Array.on_stack(model.channels.count * sources, lanes(dtype), dtype)
        for channel in self.channels():
            for source in range(sources):
                self._left[channel * sources + source, self._vector] = 0

    def x(self, *index: Any) -> Value:
        return self.rows.x[index].to(self.dtype)

    def y(self, *index: Any) -> Value:
        return self.rows.y[index].to(self.dtype)

    def read(self, array: Array, *index: Any) -> Value:
        return self.place.of(array)[index].to(self.dtype)

    def write(self, array: Array, value: Any, *index: Any) -> None:
        self.place.of(array)[index] = value

    def difference(self, link: Link, channel: Any, at: Chunk) -> Value:
        here = self.x(channel, link.source, at)
        if link.axis == COLUMN:
            return at.inner.keep(self.x(channel, link.source, at.inner + 1) - here)
        return self._ahead[link.axis][channel, link.source, at].to(self.dtype) - here

    def interior(self, vector: Any, axis: int, at: Chunk) -> Value:
        # A product, since LLVM would make a branch of `where`.
        return at.inner.keep(vector) if axis == COLUMN else self._has_next[axis] * vector

    def constant(self, number: Any, at: Chunk) -> Value:
        return constant(number, self.dtype, at.lanes)

    def variable(self, first: Any) -> Variable:
        return Variable(first)

    def span(self, count: int) -> Iterable[Value]:
        return span(count)

    def left_of(self, here: Value, channel: Any, link: Link) -> Value:
        """Return a plane's pixels one column earlier. It must be shown each of the row's chunks."""
        slot = channel * self.model.penalty.sources + link.source, self._vector
        return shift(self._left.exchange(slot, here), here)
