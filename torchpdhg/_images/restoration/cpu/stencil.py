"""Weighted sums of neighbouring pixels, with any boundary rule and any subsampling.

An image is laid on a grid, the stencil is applied wherever it fits, and the result is taken off a
second grid. Convolution, downsampling and their adjoints differ only in those two layouts. Rows
stream through a small ring, so the image is read and written once.
"""

from typing import Any, NamedTuple

import numpy as np

from torchpdhg._images.restoration.cpu.layout import Indices, Layout, pieces
from torchpdhg._llvm.arrays import Array, Chunk, chunks
from torchpdhg._llvm.control import Variable, span, when
from torchpdhg._llvm.kernel import Stage, Turn, kernel
from torchpdhg._llvm.target import lanes
from torchpdhg._llvm.values import constant
from torchpdhg._tensors import aligned_zeros
from torchpdhg._tracing.symbols import maximum

_SUMS = 8  # vectors at once, which hides the latency of a multiply-add
_APART = 16  # entries, so that two threads' tables share no cache line


class _Taps(NamedTuple):
    offsets: Any
    weights: Any


class Stencil(NamedTuple):
    """Each row goes through `along`, and the last `height` of them through `across`."""

    inlet: tuple[Layout, ...]
    outlet: tuple[Layout, ...]
    is_first: Any  # for each row of the outlet: one if no earlier one goes to the same place
    along: _Taps | None
    across: _Taps
    across_rows: Any  # of each of its taps
    height: Any

    def stages(
        self, samples: np.ndarray, source: np.ndarray, target: np.ndarray, parts: int
    ) -> list[Stage]:
        dtype, width = source.dtype, len(self.inlet[1].index)
        block = _SUMS * lanes(dtype)
        # An odd number of vectors keeps the rows from sharing their sets in the cache.
        pitch = -(-width // block) * block + block + lanes(dtype)
        ring = aligned_zeros((parts, self.height + 2, pitch), dtype)
        found = _Taps(*(np.empty((parts, len(c) + _APART), c.dtype) for c in self.across))
        return [_correlate(self, samples, source, target, ring, found)]


def make_stencil(weights: np.ndarray, inlet: Indices, outlet: Indices) -> Stencil:
    """State result[i, j] = Σ weights[k, l]·grid[i + k, j + l], in the precision of `weights`."""
    along, across = _separate(weights)
    rows, columns = np.argwhere(across).T.copy()
    is_first = np.zeros(len(outlet[0]), np.int64)
    is_first[np.unique(outlet[0], return_index=True)[1]] = 1
    return Stencil(
        tuple(map(Layout.of, inlet)),
        tuple(map(Layout.of, outlet)),
        is_first,
        None if along is None else _Taps(np.flatnonzero(along), along[along != 0]),
        _Taps(columns, across[across != 0]),
        rows,
        len(weights),
    )


def count_taps(weights: np.ndarray) -> int:
    """Return how many products a pixel of the stencil would take."""
    return sum(int(np.count_nonzero(part)) for part in _separate(weights) if part is not None)


def _separate(weights: np.ndarray) -> tuple[np.ndarray | None, np.ndarray]:
    """Return a row and a column whose product is `weights`, or else None and `weights`."""
    i, j = np.unravel_index(np.abs(weights).argmax(), weights.shape)
    row, column = weights[i] / weights[i, j], weights[:, [j]]
    if np.allclose(column * row, weights, rtol=8 * np.finfo(weights.dtype).eps, atol=0):
        return row, column
    return None, weights


@kernel
def _correlate(
    turn: Turn, s: Stencil, samples: Array, source: Array, target: Array, rings: Array, room: _Taps
) -> None:
    """The ring's last two rows hold a row that comes in and one that goes out."""
    ring, found = rings[turn.part], _Taps(*(column[turn.part] for column in room))
    incoming, outgoing = ring[s.height], ring[s.height + 1]
    for piece in pieces(turn, samples, source, target.shape[2]):
        unread = Variable(0)
        for top in span(s.outlet[0].index.shape[0]):
            row = s.outlet[0].index[top]
            with when((row >= piece.start) & (row < piece.stop)):
                for i in span(maximum(unread.value, top), top + s.height):
                    with when(s.inlet[0].index[i] >= 0):
                        pixels, slot = source[*piece.at, s.inlet[0].index[i]], ring[i % s.height]
                        _read(s.inlet[1], pixels, incoming if s.along else slot)
                        if s.along:
                            count, width = s.along.offsets.shape[0], s.outlet[1].index.shape[0]
                            _weighted_sum(slot, incoming, s.along, count, width)
                unread.value = top + s.height
                count = _locate_taps(s, top, ring.strides[0], found)
                _weighted_sum(outgoing, ring[0], found, count, s.outlet[1].index.shape[0])
                _write(s.outlet[1], outgoing, target[*piece.at, row], s.is_first[top] > 0)


def _read(inlet: Layout, pixels: Array, line: Array) -> None:
    with when(inlet.is_run > 0):
        run = line + inlet.place[0]
        for chunk in chunks(pixels.shape[0], lanes(line.dtype)):
            run[chunk] = pixels[chunk]
    with when(inlet.is_run < 1):
        for j in span(pixels.shape[0]):
            line[inlet.place[j]] = pixels[j]
    for copy, original in inlet.each_copy():
        line[copy] = line[original]


def _write(outlet: Layout, line: Array, pixels: Array, is_first: Any) -> None:
    for copy, original in outlet.each_copy():
        line[original] += line[copy]
    with when(outlet.is_run < 1):  # The places rise, so this overwrites none that it needs.
        for j in span(pixels.shape[0]):
            line[outlet.place[0] + j] = line[outlet.place[j]]
    run = line + outlet.place[0]
    for adds in False, True:
        with when(~is_first if adds else is_first):
            for chunk in chunks(pixels.shape[0], lanes(line.dtype)):
                pixels[chunk] = run[chunk] + pixels[chunk] if adds else run[chunk]


def _weighted_sum(target: Array, source: Array, taps: _Taps, count: Any, width: Any) -> None:
    """Apply the first `count` taps, to whole blocks of vectors."""
    size = lanes(target.dtype)
    for j in span(0, width, _SUMS * size):
        block = [Chunk(j + k * size, size) for k in range(_SUMS)]
        sums = [Variable(constant(0, target.dtype, size)) for _ in block]
        for tap in span(count):
            shifted, weight = source + taps.offsets[tap], taps.weights[tap]
            for total, chunk in zip(sums, block, strict=True):
                total.value += weight * shifted[chunk]
        for total, chunk in zip(sums, block, strict=True):
            target[chunk] = total.value


def _locate_taps(s: Stencil, top: Any, pitch: Any, found: _Taps) -> Any:
    """Find in the ring the taps of the row `top` that do not fall on zeros, and count them."""
    count, first = Variable(0), top % s.height
    for tap in span(s.across_rows.shape[0]):
        with when(s.inlet[0].index[top + s.across_rows[tap]] >= 0):
            slot = first + s.across_rows[tap]
            slot -= s.height * (slot >= s.height)
            found.offsets[count.value] = slot * pitch + s.across.offsets[tap]
            found.weights[count.value] = s.across.weights[tap]
            count.value += 1
    return count.value
