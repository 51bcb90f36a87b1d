"""Weighted sums of neighbouring pixels, with any boundary rule and any subsampling.

An image is laid on a grid, the stencil is applied wherever it fits, and the result is taken off a
second grid. Convolution, downsampling and their adjoints differ only in those two layouts. Rows
stream through a small ring, so the image is read and written once.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from torchpdhg._images.restoration.cpu.planes import Planes
from torchpdhg._numba.jit import inlined, kernel
from torchpdhg._numba.simd import LANES, address, load, spread, store
from torchpdhg._tensors import aligned_zeros

_CHUNK = 4 * LANES  # Four independent sums hide the latency of a multiply-add.
Indices = tuple[np.ndarray, np.ndarray]  # the image's row and column at each of a grid's, or −1


class _Layout(NamedTuple):
    """`Indices`, with the columns that run through the whole image in order set apart."""

    rows: np.ndarray
    width: int
    run_start: int
    run_length: int
    grid_columns: np.ndarray  # the others that are in the image
    image_columns: np.ndarray


class _Taps(NamedTuple):
    offsets: np.ndarray
    weights: np.ndarray


class Stencil(NamedTuple):
    """Each row goes through `along`, and the last `height` of them through `across`."""

    inlet: _Layout
    outlet: _Layout
    along: _Taps
    across: _Taps
    across_rows: np.ndarray  # of each of its taps
    height: int
    adds: bool  # to the target, instead of overwriting it

    def bind(self, source: Planes, target: Planes) -> Callable[[], None]:
        # An odd number of vectors keeps the rows from sharing their sets in the cache.
        pitch = (self.inlet.width + self.along.offsets.max()) // _CHUNK * _CHUNK + _CHUNK + LANES
        ring = aligned_zeros((self.height + 2, pitch + _CHUNK), source.values.dtype)
        return partial(_correlate, self, ring, _Taps(*map(np.copy, self.across)), source, target)


def make_stencil(weights: np.ndarray, inlet: Indices, outlet: Indices, adds: bool) -> Stencil:
    """State result[i, j] = Σ weights[k, l]·grid[i + k, j + l], in the precision of `weights`."""
    along, across = _separate(weights)
    rows, columns = np.argwhere(across).T.copy()
    return Stencil(
        _layout(*inlet),
        _layout(*outlet),
        _Taps(np.flatnonzero(along), along[along != 0]),
        _Taps(columns, across[across != 0]),
        rows,
        len(weights),
        adds,
    )


def _separate(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a row and a column whose product is `weights`, or else a single one and `weights`."""
    i, j = np.unravel_index(np.abs(weights).argmax(), weights.shape)
    row, column = weights[i] / weights[i, j], weights[:, [j]]
    if np.allclose(column * row, weights, rtol=8 * np.finfo(weights.dtype).eps, atol=0):
        return row, column
    return np.ones(1, weights.dtype), weights


def _layout(rows: np.ndarray, columns: np.ndarray) -> _Layout:
    run = np.arange(columns.max() + 1)
    firsts = np.flatnonzero(columns == 0).tolist()
    starts = [j for j in firsts if np.array_equal(columns[j : j + len(run)], run)]
    start, length = (starts[0], len(run)) if starts else (0, 0)
    others = columns >= 0
    others[start : start + length] = False
    return _Layout(rows, len(columns), start, length, np.flatnonzero(others), columns[others])


@inlined
def _copy(target: Any, source: Any, count: int, adds: bool) -> None:
    for j in range(0, count, LANES):
        n = min(count - j, LANES)
        value = load(source + j, n)
        store(target + j, n, value + load(target + j, n) if adds else value)


@inlined
def _read(inlet: _Layout, pixels: Any, line: Any) -> None:
    _copy(line + inlet.run_start, pixels, inlet.run_length, False)
    for k in range(len(inlet.grid_columns)):
        line[inlet.grid_columns[k]] = pixels[inlet.image_columns[k]]


@inlined
def _write(outlet: _Layout, line: Any, pixels: Any, adds: bool) -> None:
    _copy(pixels, line + outlet.run_start, outlet.run_length, adds)
    for k in range(len(outlet.grid_columns)):
        value, j = line[outlet.grid_columns[k]], outlet.image_columns[k]
        pixels[j] = value + pixels[j] if adds else value


@inlined
def _weighted_sum(target: Any, source: Any, taps: _Taps, count: int, width: int) -> None:
    """Apply the first `count` taps, to whole chunks."""
    for j in range(0, width, _CHUNK):
        a = b = c = d = spread(taps.weights.dtype.type(0), LANES)
        for tap in range(count):
            at, weight = source + (j + taps.offsets[tap]), taps.weights[tap]
            a += weight * load(at, LANES)
            b += weight * load(at + LANES, LANES)
            c += weight * load(at + 2 * LANES, LANES)
            d += weight * load(at + 3 * LANES, LANES)
        store(target + j, LANES, a)
        store(target + (j + LANES), LANES, b)
        store(target + (j + 2 * LANES), LANES, c)
        store(target + (j + 3 * LANES), LANES, d)


@inlined
def _locate_taps(s: Stencil, top: int, pitch: int, found: _Taps) -> int:
    """Find in the ring the taps of the row `top` that do not fall on zeros, and count them."""
    count, first = 0, top % s.height
    for tap in range(len(s.across_rows)):
        if s.inlet.rows[top + s.across_rows[tap]] >= 0:
            slot = first + s.across_rows[tap]
            slot -= s.height * (slot >= s.height)
            found.offsets[count] = slot * pitch + s.across.offsets[tap]
            found.weights[count] = s.across.weights[tap]
            count += 1
    return count


@kernel
def _correlate(s: Stencil, ring: np.ndarray, found: _Taps, source: Planes, target: Planes) -> None:
    """The ring's last two rows hold a row that comes in and one that goes out."""
    pitch, rows = ring.shape[1], address(ring)
    incoming, outgoing = rows + s.height * pitch, rows + (s.height + 1) * pitch
    for plane in range(len(source.starts)):
        image = address(source.values) + source.starts[plane]
        result = address(target.values) + target.starts[plane]
        for i in range(len(s.inlet.rows)):
            if s.inlet.rows[i] >= 0:
                _read(s.inlet, image + s.inlet.rows[i] * source.width, incoming)
                slot = rows + i % s.height * pitch
                _weighted_sum(slot, incoming, s.along, len(s.along.offsets), s.inlet.width)
            top = i + 1 - s.height
            if top >= 0 and s.outlet.rows[top] >= 0:
                count = _locate_taps(s, top, pitch, found)
                _weighted_sum(outgoing, rows, found, count, s.outlet.width)
                _write(s.outlet, outgoing, result + s.outlet.rows[top] * target.width, s.adds)
