"""A filter in three kernels: down the columns, along the rows (and slices) and back, and up.

A library's FFT puts its result in order and hands it back between the transforms. A filter needs
neither, so this one multiplies the frequencies while they are in the cache.

Two vectors of columns are transformed as one complex vector, and their spectra are then parted. A
band is a vector of the lower half of those frequencies. The cosine transform is the same one of the
even pixels and then the odd ones backwards, turned by a quarter of each root (Makhoul, 1980).
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from torchpdhg._images.restoration.cpu.butterflies import Axis, Complex, Line, root, transform
from torchpdhg._images.restoration.cpu.layout import pieces
from torchpdhg._llvm.arrays import Array, Chunk
from torchpdhg._llvm.control import span, when
from torchpdhg._llvm.kernel import Turn, kernel
from torchpdhg._llvm.target import lanes
from torchpdhg._llvm.values import Value, constant, shuffle
from torchpdhg._tracing.symbols import maximum, minimum, where

Pair = list[Complex]  # at a frequency, and at its opposite


class Pass(NamedTuple):
    """The transforms along one axis."""

    axis: Any  # an `Axis`
    inlet: Any  # This and the next are a `Layout`.
    outlet: Any
    is_cosine: bool
    samples: Any
    lines: Any  # scratch: (parts, cells, 2·lanes)
    bands: Any  # (pictures, bands, columns padded to whole cells, 2·lanes)


class Relaxation(NamedTuple):
    """Moves the target towards the result plus a constant, by each round's factor."""

    constant: Any
    factors: Any


@kernel
def analyse_columns(turn: Turn, p: Pass, source: Array) -> None:
    line, size, height = _line(p.lines[turn.part]), lanes(source.dtype), p.axis.place.shape[0]
    tiles = Array.on_stack(4 * size, size, source.dtype)
    for piece, column in _blocks(turn, p, source):
        for halves in _halves(column, source):
            for i in span(height):
                row = p.inlet.index[i]
                pixels = source[*piece.at, maximum(row, 0)]
                line.set(i, Complex(*(where(row >= 0, pixels[half], 0) for half in halves)))
        transform(line, p.axis, inverse=False)
        for band in span(p.bands.shape[1]):
            for lane in span(size):
                k = minimum(band * size + lane, height // 2)
                z, w = line.get(p.axis.place[k]), line.get(_opposite(p.axis, k)).conjugate()
                spectra = [z + w, (w - z).times_i()]
                if p.is_cosine:
                    spectra = [part * root(p.axis.quarter_roots, k) for part in spectra]
                parts = (part for spectrum in spectra for part in (spectrum.real, spectrum.imag))
                for number, part in enumerate(parts):
                    tiles[number * size + lane, Chunk(0, size)] = part
            for tile, cells in _tiles(tiles, _line(p.bands[piece.number, band]), column):
                _transpose(tile, cells)


@kernel
def filter_rows(turn: Turn, p: Pass, like: Array, gains: Array, is_real: bool) -> None:
    """`gains` has the axes (sample, band, frequency, lanes of a real and an imaginary part)."""
    line = _line(p.lines[turn.part])
    for piece in pieces(turn, p.samples, like, p.bands.shape[1]):
        for band in span(piece.start, piece.stop):
            cells = _line(p.bands[piece.number, band])
            _analyse(cells, line, p)
            _scale(line, p, Line(gains[piece.at[0], band]), is_real)
            _synthesise_into(cells, line, p)


@kernel
def filter_slabs(
    turn: Turn, p: Pass, deep: Pass, like: Array, slabs: Array, gains: Array, is_real: bool
) -> None:
    """Do as `filter_rows` for volumes, where a band of all slices together makes a slab.

    `like` has one slice of each volume, and `gains` one more axis of frequencies, through them.
    """
    line, slab, depth = _line(p.lines[turn.part]), slabs[turn.part], slabs.shape[1]
    for piece in pieces(turn, p.samples, like, p.bands.shape[1]):
        for band in span(piece.start, piece.stop):
            for k in span(depth):
                _analyse(_line(p.bands[piece.number * depth + k, band]), _line(slab[k]), p)
                if p.is_cosine:
                    _each_pair(_line(slab[k]), p.axis, _to_cosines)
            for j in span(p.axis.place.shape[0]):
                cells = Line(slab.section(1, j))
                _analyse(cells, line, deep)
                _scale(line, deep, Line(gains[piece.at[0], band, j]), is_real)
                _synthesise_into(cells, line, deep)
            for k in span(depth):
                if p.is_cosine:
                    _each_pair(_line(slab[k]), p.axis, _from_cosines)
                _synthesise_into(_line(p.bands[piece.number * depth + k, band]), _line(slab[k]), p)


@kernel
def synthesise_columns(turn: Turn, p: Pass, target: Array, relaxation: Relaxation | None) -> None:
    line, size, height = _line(p.lines[turn.part]), lanes(target.dtype), p.axis.place.shape[0]
    tiles = Array.on_stack(4 * size, size, target.dtype)
    overshoot = relaxation and relaxation.factors[turn.round] - 1
    for piece, column in _blocks(turn, p, target):
        for band in span(p.bands.shape[1]):
            for tile, cells in _tiles(tiles, _line(p.bands[piece.number, band]), column):
                _transpose(cells, tile)
            for lane in span(minimum(size, height // 2 + 1 - band * size)):
                parts = [tiles[tile * size + lane, Chunk(0, size)] for tile in range(4)]
                k, a, b = band * size + lane, Complex(*parts[:2]), Complex(*parts[2:])
                if p.is_cosine:
                    a, b = (part * root(p.axis.quarter_roots, k).conjugate() for part in (a, b))
                line.set(_opposite(p.axis, k), (a - b.times_i()).conjugate())
                line.set(p.axis.place[k], a + b.times_i())
        _synthesise(line, p)
        for halves in _halves(column, target):
            for i in span(target.shape[2]):
                cell, pixels = line.get(p.outlet.place[i]), target[*piece.at, i]
                for half, new in zip(halves, (cell.real, cell.imag), strict=True):
                    if relaxation is not None:
                        new += relaxation.constant[*piece.at, i, half]
                        new += overshoot * (new - pixels[half])
                    pixels[half] = new


def _line(cells: Array) -> Line:
    return Line(replace(cells, strides=(2 * lanes(cells.dtype), 1)))


def _blocks(turn: Turn, p: Pass, planes: Array) -> Iterator[tuple[Any, Any]]:
    """Loop over this thread's pictures, and the first column of each cell in them."""
    cell = 2 * lanes(planes.dtype)
    for piece in pieces(turn, p.samples, planes, (planes.shape[3] + cell - 1) // cell):
        for block in span(piece.start, piece.stop):
            yield piece, block * cell


def _halves(column: Value, planes: Array) -> Iterator[list[Chunk]]:
    """Branch on whether the picture fills the cell, and yield the columns of its two parts."""
    size, rest = lanes(planes.dtype), planes.shape[3] - column
    with when(rest >= 2 * size):
        yield [Chunk(column, size), Chunk(column + size, size)]
    with when(rest < 2 * size):
        yield [Chunk(column, size, rest), Chunk(column + size, size, rest - size)]


def _opposite(axis: Axis, k: Value) -> Value:
    return axis.place[where(k > 0, axis.place.shape[0] - k, 0)]


def _synthesise(line: Line, p: Pass) -> None:
    transform(line, p.axis, inverse=True)
    for copy, original in p.outlet.each_copy():
        line.set(original, line.get(original) + line.get(copy))


def _analyse(cells: Line, line: Line, p: Pass) -> None:
    zero = constant(0, line.cells.dtype, lanes(line.cells.dtype))
    for j in span(p.axis.place.shape[0]):
        with when(p.inlet.index[j] >= 0):
            line.set(j, cells.get(p.inlet.index[j]))
        with when(p.inlet.index[j] < 0):
            line.set(j, Complex(zero, zero))
    transform(line, p.axis, inverse=False)


def _synthesise_into(cells: Line, line: Line, p: Pass) -> None:
    _synthesise(line, p)
    for j in span(p.outlet.place.shape[0]):
        cells.set(j, line.get(p.outlet.place[j]))


def _scale(line: Line, p: Pass, gains: Line, is_real: bool) -> None:
    def scaled(pair: Pair, k: Value) -> Pair:
        """The real and the imaginary parts are lines of their own here, each with its gains."""
        factors = gains.get(p.axis.place[k]), gains.get(_opposite(p.axis, k))
        pairs = zip(_to_cosines(pair, k, p.axis), factors, strict=True)
        return [Complex(z.real * gain.real, z.imag * gain.imag) for z, gain in pairs]

    if p.is_cosine:
        _each_pair(line, p.axis, lambda pair, k, axis: _from_cosines(scaled(pair, k), k, axis))
        return
    for j in span(p.axis.place.shape[0]):
        factor = gains.cells[j, Chunk(0, lanes(line.cells.dtype))] if is_real else gains.get(j)
        line.set(j, line.get(j) * factor)


def _each_pair(line: Line, axis: Axis, change: Callable[[Pair, Value, Axis], Pair]) -> None:
    for k in span(axis.place.shape[0] // 2 + 1):
        places = axis.place[k], _opposite(axis, k)
        low, high = change([line.get(place) for place in places], k, axis)
        line.set(places[1], high)
        line.set(places[0], low)


def _to_cosines(pair: Pair, k: Value, axis: Axis) -> Pair:
    turn = root(axis.quarter_roots, k)
    z, w = pair[0] * turn, pair[1] * turn.conjugate()
    return [z + w, (z - w).times_i()]


def _from_cosines(pair: Pair, k: Value, axis: Axis) -> Pair:
    turn, (low, high) = root(axis.quarter_roots, k), pair
    high = Complex(*(where(k > 0, part, 0) for part in (high.real, high.imag)))  # Zero has no twin.
    return [(low - high.times_i()) * turn.conjugate(), (low + high.times_i()) * turn]


def _tiles(tiles: Array, band: Line, column: Value) -> Iterator[tuple[Array, Array]]:
    """Loop over the four squares of a block: two vectors of columns, each real and imaginary."""
    size = lanes(tiles.dtype)
    for tile in span(4):
        cell = (column + tile // 2 * size) * 2 * size + tile % 2 * size
        yield tiles + tile * size * size, band.cells + cell


def _transpose(source: Array, target: Array) -> None:
    """Swap the blocks off the diagonal, at each of their sizes."""
    size = block = lanes(source.dtype)
    rows = [source[k, Chunk(0, size)] for k in range(size)]
    while block := block // 2:
        low = [j + (size - block) * (j & block > 0) for j in range(size)]
        high = [j + block for j in low]
        for k in (k for k in range(size) if not k & block):
            pair = rows[k], rows[k + block]
            rows[k], rows[k + block] = shuffle(*pair, low), shuffle(*pair, high)
    for k, row in enumerate(rows):
        target[k, Chunk(0, size)] = row
