"""What the iteration and the sums both do to a vector of pixels: A, Aᵀ and the prox of f."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from torchpdhg._images.sweep.arguments import Model, StepSizes, Weight
from torchpdhg._images.sweep.regularizers import COLUMN, Link
from torchpdhg._llvm.arrays import Array, Chunk
from torchpdhg._llvm.control import span
from torchpdhg._llvm.target import lanes
from torchpdhg._llvm.values import Value, clamp, constant, shift

_UNROLLED = 4  # channels; more would take long to compile, and run no faster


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


class Pixels:
    """The model at one row, whose vectors are computed in `dtype`.

    Args:
        x: The row in all channels and planes.
        ahead: Likewise the next slice and the next row, or the row itself where there is none.
        has_next: Whether there is one.
    """

    def __init__(
        self,
        model: Model,
        steps: StepSizes,
        place: Place,
        x: Array,
        ahead: Sequence[Array],
        has_next: Sequence[Value],
        dtype: Any,
    ) -> None:
        self.model, self.place, self.x, self.dtype = model, place, x, dtype
        self._ahead, self._has_next, sample = ahead, has_next, place.sample
        self.tau = [steps.tau[sample] * scale for scale in steps.primal_scale]
        self.sigma = [steps.sigma[sample] * scale for scale in steps.dual_scale]
        self.primal_scale, self.dual_scale = steps.primal_scale, steps.dual_scale
        self._weight = model.weight.scale[sample]
        self._lam = model.data_term and model.data_term.weight.scale[sample]
        self._vector, sources = Chunk(0, lanes(dtype)), model.penalty.sources
        self._left = Array.on_stack(model.channels.count * sources, lanes(dtype), dtype)
        for channel in self.channels():
            for source in range(sources):
                self._left[channel * sources + source, self._vector] = 0

    def channels(self) -> Iterable[Any]:
        count = self.model.channels.count
        return range(count) if count <= _UNROLLED else span(count)

    def read(self, rows: Array, *index: Any) -> Value:
        return rows[index].to(self.dtype)

    def weight(self, chunk: Chunk) -> Value:
        return self._weighted(self._weight, self.model.weight, 0, chunk)

    def data(self, channel: Any, chunk: Chunk) -> tuple[Value, Value]:
        """Return the data and its weight."""
        term = self.model.data_term
        assert term is not None
        data = self.read(self.place.of(term.data), channel, chunk)
        return data, self._weighted(self._lam, term.weight, channel, chunk)

    def interior(self, vector: Value, axis: int, chunk: Chunk) -> Value:
        """Put zero at the end of an axis."""
        # A product, since LLVM would make a branch of `where`.
        return chunk.inner.keep(vector) if axis == COLUMN else self._has_next[axis] * vector

    def left_of(self, here: Value, channel: Any, link: Link) -> Value:
        """Return a plane's pixels one column earlier. It must be shown each of the row's chunks."""
        slot = channel * self.model.penalty.sources + link.source, self._vector
        return shift(self._left.exchange(slot, here), here)

    def forward(
        self, base: Sequence[Any], gains: Sequence[Any], channel: Any, chunk: Chunk
    ) -> list[Value]:
        """Return base + gains·Ax, plane by plane."""
        planes, penalty = list(base), self.model.penalty
        for link, factor in zip(penalty.links, penalty.factors, strict=True):
            at = channel, link.source
            here = self.read(self.x, *at, chunk)
            if not link.is_difference:
                term = self.interior(here, link.axis, chunk)
            elif link.axis == COLUMN:
                term = chunk.inner.keep(self.read(self.x, *at, chunk.inner + 1) - here)
            else:
                term = self.read(self._ahead[link.axis], *at, chunk) - here
            planes[link.target] += gains[link.target] * factor * term
        return planes

    def adjoint(
        self,
        base: Sequence[Any],
        gains: Sequence[Any],
        y: Sequence[Value],
        behind: Callable[[Link, Value], Value],
        chunk: Chunk,
    ) -> list[Value]:
        """Return base + gains·Aᵀy. `behind` turns a plane's pixels into those before them."""
        planes, penalty = list(base), self.model.penalty
        for link, factor in zip(penalty.links, penalty.factors, strict=True):
            term = self.interior(y[link.target], link.axis, chunk)
            if link.is_difference:
                term = behind(link, y[link.target]) - term
            planes[link.source] += gains[link.source] * factor * term
        return planes

    def is_single(self, group: range) -> bool:
        """Whether its norm is that of one number, which takes no root."""
        return len(group) == self.model.channels.count == 1

    def primal_prox(self, moved: Value, channel: Any, chunk: Chunk) -> Value:
        """Return the prox of τf. A scalar's minimiser within bounds is the free one, clipped."""
        term, bounds = self.model.data_term, self.model.bounds
        if term is not None:
            data, lam = self.data(channel, chunk)
            moved = term.fidelity.prox(moved, data, self.tau[0] * lam)
        return moved if bounds is None else clamp(moved, *bounds)

    def _weighted(self, scale: Any, weight: Weight, channel: Any, chunk: Chunk) -> Value:
        if weight.map is None:
            return constant(scale, self.dtype, chunk.lanes)
        return scale * self.read(self.place.of(weight.map), channel, chunk)
