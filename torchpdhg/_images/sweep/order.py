"""The order in which the iterations visit the rows.

Several iterations follow each other through the image a slice apart, so each slice is fetched from
memory once for all of them. A volume is swept in strips of rows, so that the slices in flight stay
in the cache. A band of slices that stops short of its image's edge recomputes its neighbour's in
copies, one slice fewer at each iteration, and so gives the bits of an undivided sweep.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

from torchpdhg._images.kernels.arguments import Coupling, Model, Pair, StepSizes
from torchpdhg._images.kernels.regularizers import ROW, SLICE
from torchpdhg._images.sweep.arguments import Schedule, Workspace
from torchpdhg._images.sweep.pixels import Place, RowPixels
from torchpdhg._images.sweep.row import Row
from torchpdhg._llvm.arrays import Array, chunks
from torchpdhg._llvm.control import span, when
from torchpdhg._llvm.kernel import Turn, kernel
from torchpdhg._llvm.stages import share
from torchpdhg._llvm.target import lanes
from torchpdhg._llvm.values import constant
from torchpdhg._tracing.symbols import maximum, minimum, where


class Band(NamedTuple):
    """The slices [start, stop) of one set of channels."""

    sample: Any
    set: Any
    start: Any
    stop: Any

    def owns(self, index: Any) -> Any:
        return (index >= self.start) & (index < self.stop)

    def in_halo(self, index: Any, halo: Array) -> Any:
        return index - where(index < self.start, self.start, self.stop) + halo.shape[-3] // 2


def bands(turn: Turn, samples: Array, x: Array) -> Iterator[Band]:
    sets = x.shape[1]
    for item, start, stop in share(turn, samples.shape[0] * sets, x.shape[-3]):
        yield Band(samples[item // sets], item % sets, start, stop)


@kernel
def copy_halos(turn: Turn, samples: Array, source: Array, halo: Array) -> None:
    _, channels, planes, thickness, rows, width = halo.shape
    for band in bands(turn, samples, source):
        for k in span(thickness):
            index = k - thickness // 2 + where(k < thickness // 2, band.start, band.stop)
            with when((index >= 0) & (index < source.shape[-3])):
                for line in span(channels * planes * rows):
                    at = line // rows // planes, line // rows % planes
                    original = source[band.sample, band.set, *at, index, line % rows]
                    for chunk in chunks(width, lanes(source.dtype)):
                        halo[turn.part, *at, k, line % rows, chunk] = original[chunk]


@kernel
def sweep(
    turn: Turn,
    model: Model,
    z: Pair,
    steps: StepSizes,
    coupling: Coupling,
    schedule: Schedule,
    work: Workspace,
) -> None:
    """Run one round's iterations on this part's bands."""
    (slices, rows), is_volume = z.x.shape[-3:-1], model.penalty.has_axis(ROW)
    first, depth = turn.round * schedule.per_round, work.above.shape[1]
    end = minimum(first + schedule.per_round, schedule.relaxation.shape[0])
    for band in bands(turn, steps.samples, z.x):
        for done in span(first, end, depth):
            levels, margin = minimum(depth, end - done), end - done
            fronts = maximum(band.start - margin, 0), minimum(band.stop + margin, slices) + levels
            for top in span(0, rows, work.strip) if is_volume else [0]:
                for front in span(*fronts):
                    for level in span(levels):
                        index, reach = front - level, margin - level
                        low = maximum(band.start - reach, 0)
                        with when(
                            (index >= low) & (index < minimum(band.stop + reach - 1, slices))
                        ):
                            lines = _lagging(top, work.strip, level, rows) if is_volume else [0]
                            for line in lines:
                                place = Place(band.sample, band.set, index, line)
                                pixels = _locate(model, z, steps, work, turn.part, band, place)
                                behind = _behind(pixels, work, turn.part, level)
                                own, iteration = band.owns(index), done + level
                                Row(pixels, behind, own, coupling, schedule, iteration).update()


def _lagging(top: Any, strip: Any, level: Any, rows: Any) -> Iterator[Any]:
    """Loop over a strip. Each iteration lags a row behind the one before, as it does a slice."""
    return span(maximum(top - level, 0), where(top + strip >= rows, rows, top + strip - level))


def _locate(
    model: Model, z: Pair, steps: StepSizes, work: Workspace, part: Any, band: Band, place: Place
) -> RowPixels:
    """Find a row of x with its neighbours, and the row of y, in the image or in the halo."""

    def row(which: int, at: Place) -> Array:
        halo = work.halo[which][part]
        copied = at.within(halo, band.in_halo(at.slice, halo))
        return at.of(z[which]).or_else(band.owns(at.slice), copied)

    has_next = [z.x.shape[-3] - 1 > place.slice, z.x.shape[-2] - 1 > place.row]
    ahead = [
        row(0, place._replace(slice=place.slice + has_next[SLICE])),
        row(0, place._replace(row=place.row + has_next[ROW])),
    ]
    rows = Pair(row(0, place), row(1, place))
    return RowPixels(model, steps, place, rows, ahead, has_next, z.x.dtype)


def _behind(pixels: RowPixels, work: Workspace, part: Any, level: Any) -> list[Array]:
    """Return this iteration's rows of 2ŷ − y before a place, which are zero at the image's edge."""
    place, penalty = pixels.place, pixels.model.penalty
    found = [work.above[part, level, place.row], work.before[part, level, place.slice]]
    for axis, index in (SLICE, place.slice), (ROW, place.row):
        if penalty.has_axis(axis):
            with when(constant(index).equals(0)):
                whole = pixels.model.channels.count * penalty.sources * found[axis].shape[-1]
                for chunk in chunks(whole, lanes(pixels.dtype)):
                    found[axis][0, 0, chunk.whole] = 0
    return found
