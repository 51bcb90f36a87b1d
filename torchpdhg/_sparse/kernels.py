"""PDHG on a matrix, with each product fused with its prox and its update.

An iteration is two passes. One over the rows of A turns x into ŷ and 2ŷ − y; one over the rows of
Aᵀ turns 2ŷ − y into x̂. A pass is cut into chunks, which threads claim from a shared counter. A
thread waits only for chunks that others have begun, so a helper that starts late, or never, holds
nobody up. The cuts depend on the matrix alone, so any number of threads gives the same bits.
"""

from typing import Any, NamedTuple

import numpy as np

from torchpdhg._numba.jit import inlined, kernel
from torchpdhg._sparse.intrinsics import give_way, increment, peek, prefetch
from torchpdhg._sparse.prox import Piecewise, conjugate_prox, prox
from torchpdhg._sparse.simd import LANES, address, load, spread, store, total

# Two counters, of the chunks claimed and of those finished, a cache line apart.
COUNTERS, _FINISHED = 16, 8
_SPINS = 2000
CACHED_ENTRIES = 2**20  # A larger matrix streams from memory.
_AHEAD = 512  # entries of it that are prefetched, which makes a product 5 to 20% faster

_prox, _conjugate_prox = inlined(prox), inlined(conjugate_prox)


class Rows(NamedTuple):
    """The matrix M + lift·probeᵀ. M is CSR, or dense if `starts` is empty."""

    starts: np.ndarray
    indices: np.ndarray
    entries: np.ndarray
    order: np.ndarray  # the row of M that each stored row is; empty if they are in order
    dense: np.ndarray
    lift: np.ndarray
    probe: np.ndarray  # empty if there is no such term
    cuts: np.ndarray  # the first row of each chunk, and the number of rows


class Side(NamedTuple):
    """The primal or the dual half of an iteration. An array of one entry stands for a constant."""

    rows: Rows
    function: Piecewise
    step: np.ndarray
    value: np.ndarray
    anchor: np.ndarray  # empty if there is none
    mean: np.ndarray  # likewise
    output: np.ndarray  # what the other half multiplies: x itself, or 2ŷ − y
    product: np.ndarray
    partial: np.ndarray  # ⟨lift, output⟩ over each chunk; one half's lift is the other's probe


@kernel
def iterate(dual: Side, primal: Side, relaxation: Any, age: int, counters: Any) -> None:
    """Run this thread's share of a `Block`."""
    claimed, finished = address(counters), address(counters) + _FINISHED
    first, period = len(dual.partial), len(dual.partial) + len(primal.partial)
    while True:
        task = increment(claimed)
        if task >= period * len(relaxation):
            return
        k, chunk = task // period, task % period
        if chunk < first:
            _wait(finished, task - chunk)
            _update(dual, primal, chunk, relaxation[k], age + k, True)
        else:
            _wait(finished, task - chunk + first)
            _update(primal, dual, chunk - first, relaxation[k], age + k, False)
        increment(finished)


@kernel
def half_step(
    side: Side, other: Side, is_dual: bool, relaxation: float, age: int, counters: Any
) -> None:
    """Run this thread's share of one pass."""
    while True:
        chunk = increment(address(counters))
        if chunk >= len(side.partial):
            return
        _update(side, other, chunk, relaxation, age, is_dual)


@kernel
def multiply(rows: Rows, vector: Any, product: Any, counters: Any) -> None:
    """Compute this thread's share of a product."""
    offset = dense_dot(address(rows.probe), address(vector), len(rows.probe))
    while True:
        chunk = increment(address(counters))
        if chunk >= len(rows.cuts) - 1:
            return
        start, stop = rows.cuts[chunk], rows.cuts[chunk + 1]
        _dots(rows, vector, product, start, stop)
        if len(rows.probe):
            for i in range(start, stop, LANES):
                count, target = min(stop - i, LANES), address(product) + i
                store(target, count, load(target, count) + _read(rows.lift, i, count) * offset)


@inlined
def _wait(counter: Any, goal: int) -> None:
    spins = 0
    while peek(counter) < goal:
        spins += 1
        if spins > _SPINS:
            give_way()


@inlined
def _update(side: Side, other: Side, chunk: int, relaxation: Any, age: int, is_dual: bool) -> None:
    rows, real = side.rows, side.value.dtype.type
    start, stop = rows.cuts[chunk], rows.cuts[chunk + 1]
    _dots(rows, other.output, side.product, start, stop)
    offset = real(0)
    for part in other.partial:
        offset += part
    beyond, to_anchor, to_mean = real(relaxation - 1), real(1 / (age + 2)), real(1 / (age + 1))
    sums = spread(offset, 0)
    for i in range(start, stop, LANES):
        count = min(stop - i, LANES)
        old, step = load(address(side.value) + i, count), _read(side.step, i, count)
        product = load(address(side.product) + i, count)
        if len(rows.probe):
            product += _read(rows.lift, i, count) * offset
        h = _read_all(side.function, i, count)
        if is_dual:
            new = _conjugate_prox(h, old + step * product, step)
        else:
            new = _prox(h, old - step * product, step)
        if len(side.mean):
            mean = load(address(side.mean) + i, count)
            store(
                address(side.mean) + i, count, mean + ((new if is_dual else old) - mean) * to_mean
            )
        moved = new + (new - old) * beyond
        if len(side.anchor):
            moved += (load(address(side.anchor) + i, count) - moved) * to_anchor
        store(address(side.value) + i, count, moved)
        if is_dual:
            store(address(side.output) + i, count, new + (new - old))
        if len(rows.probe):
            sums += _read(rows.lift, i, count) * load(address(side.output) + i, count)
    side.partial[chunk] = total(sums)


@inlined
def _read(parameter: Any, i: int, count: int) -> Any:
    if len(parameter) == 1:
        return spread(parameter[0], count)
    return load(address(parameter) + i, count)


@inlined
def _read_all(h: Piecewise, i: int, count: int) -> Piecewise:
    return Piecewise(
        _read(h.kink, i, count),
        _read(h.left, i, count),
        _read(h.right, i, count),
        _read(h.curvature, i, count),
        _read(h.lower, i, count),
        _read(h.upper, i, count),
    )


@inlined
def _dots(rows: Rows, vector: Any, product: Any, start: int, stop: int) -> None:
    x, result = address(vector), address(product)
    if not len(rows.starts):
        for i in range(start, stop):
            result[i] = dense_dot(address(rows.dense) + i * len(vector), x, len(vector))
        return
    starts, indices, entries = address(rows.starts), address(rows.indices), address(rows.entries)
    streamed, zero = len(rows.entries) > CACHED_ENTRIES, product.dtype.type(0)
    for i in range(start, stop):
        dot = sparse_dot(indices, entries, x, starts[i], starts[i + 1], streamed, zero)
        result[address(rows.order)[i] if len(rows.order) else i] = dot


@inlined
def sparse_dot(
    indices: Any, entries: Any, x: Any, start: int, stop: int, streamed: bool, zero: Any
) -> Any:
    k, end = np.int64(start), np.int64(stop)
    a = b = c = d = zero
    while k + 4 <= end:
        if streamed:
            prefetch(entries + (k + _AHEAD))
            prefetch(indices + (k + _AHEAD))
        a += entries[k] * x[indices[k]]
        b += entries[k + 1] * x[indices[k + 1]]
        c += entries[k + 2] * x[indices[k + 2]]
        d += entries[k + 3] * x[indices[k + 3]]
        k += 4
    if k + 2 <= end:
        a += entries[k] * x[indices[k]]
        b += entries[k + 1] * x[indices[k + 1]]
        k += 2
    if k < end:
        c += entries[k] * x[indices[k]]
    return (a + b) + (c + d)


@inlined
def dense_dot(left: Any, right: Any, size: int) -> Any:
    sums = load(left, 0)
    for i in range(0, size, LANES):
        count = min(size - i, LANES)
        sums += load(left + i, count) * load(right + i, count)
    return total(sums)
