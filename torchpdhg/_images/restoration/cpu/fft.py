"""A two-dimensional Fourier filter in one kernel, for sizes with no prime factor above five.

A library's FFT puts its result in order and hands it back between the transforms. A filter needs
neither, so this one works in place on sixteen lines at once, leaves the frequencies in
digit-reversed order, and multiplies them while they are in the cache.

A line is an array of cells, each sixteen real parts and then sixteen imaginary parts.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types

from torchpdhg._images.restoration.cpu.planes import Planes
from torchpdhg._numba.jit import inlined, kernel
from torchpdhg._numba.simd import LANES, address, intrinsic, load, spread, store

CELL = 2 * LANES
_SIN_3 = math.sin(2 * math.pi / 3)
_COS_5, _COS_25, _SIN_5, _SIN_25 = (
    f(k * math.pi / 5) for f in (math.cos, math.sin) for k in (2, 4)
)


class Axis(NamedTuple):
    """How lines of one length are transformed."""

    radices: np.ndarray
    roots: np.ndarray  # (length, 2): exp(−2πik/length)
    place: np.ndarray  # where each frequency ends up


class Plan(NamedTuple):
    """Both axes, and scratch memory. A band is sixteen of the lower half of the frequencies."""

    vertical: Axis
    horizontal: Axis
    line: np.ndarray  # (height, CELL)
    bands: np.ndarray  # (bands, width padded to whole cells and a little more, CELL)
    tiles: np.ndarray  # (4, LANES, LANES)


class Target(NamedTuple):
    """Where the result goes. If it `relaxes`, `planes` moves towards result + `constant`."""

    planes: Planes
    constant: Planes
    relaxes: bool
    relaxation: float


@intrinsic
def _transpose(_: Any, source: Any, source_step: Any, target: Any, target_step: Any) -> Any:
    """Copy a square of LANES rows, turning its rows into columns."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.VectorType(context.get_value_type(source.dtype), LANES)
        indices, half = ir.VectorType(ir.IntType(32), LANES), LANES // 2

        def row(pointer: Any, step: Any, k: int) -> Any:
            start = builder.gep(pointer, [builder.mul(step, step.type(k))])
            return builder.bitcast(start, vector.as_pointer())

        rows = [builder.load(row(arguments[0], arguments[1], k), align=4) for k in range(LANES)]
        zips = [[s + k // 2 + LANES * (k % 2) for k in range(LANES)] for s in (0, half)]
        for _ in range(LANES.bit_length() - 1):  # Four perfect shuffles make a transposition.
            rows = [
                builder.shuffle_vector(rows[k], rows[k + half], indices(order))
                for k in range(half)
                for order in zips
            ]
        for k, values in enumerate(rows):
            builder.store(values, row(arguments[2], arguments[3], k), align=4)
        return context.get_dummy_value()

    return types.none(source, types.int64, source, types.int64), emit


@inlined
def _plus(a: Any, b: Any) -> Any:
    return a[0] + b[0], a[1] + b[1]


@inlined
def _minus(a: Any, b: Any) -> Any:
    return a[0] - b[0], a[1] - b[1]


@inlined
def _times(a: Any, b: Any) -> Any:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


@inlined
def _mix(a: Any, s: Any, b: Any, t: Any) -> Any:
    return s * a[0] + t * b[0], s * a[1] + t * b[1]


@inlined
def _turns(a: Any, b: Any) -> Any:
    """Return a − ib and a + ib."""
    return (a[0] + b[1], a[1] - b[0]), (a[0] - b[1], a[1] + b[0])


class _Legs(NamedTuple):
    """The cells of one butterfly."""

    real: Any
    imaginary: Any
    step: int
    roots: Any
    turn: int  # leg k has root number k·turn
    inverse: bool


@inlined
def _root(legs: _Legs, k: int) -> Any:
    return legs.roots[2 * k * legs.turn], legs.roots[2 * k * legs.turn + 1]


@inlined
def _get(legs: _Legs, k: int) -> Any:
    value = load(legs.real + k * legs.step, LANES), load(legs.imaginary + k * legs.step, LANES)
    return _times(value, _root(legs, k)) if k and legs.inverse else value


@inlined
def _put(legs: _Legs, k: int, value: Any) -> None:
    if k and not legs.inverse:
        value = _times(value, _root(legs, k))
    store(legs.real + k * legs.step, LANES, value[0])
    store(legs.imaginary + k * legs.step, LANES, value[1])


@inlined
def _put_opposite(legs: _Legs, k: int, radix: int, even: Any, odd: Any) -> None:
    low, high = _turns(even, odd)
    _put(legs, k, low)
    _put(legs, radix - k, high)


@inlined
def _butterfly(legs: _Legs, radix: int) -> None:
    a, b, last = _get(legs, 0), _get(legs, 1), _get(legs, radix - 1)
    outer, across = _plus(b, last), _minus(b, last)
    if radix == 2:
        _put(legs, 0, _plus(a, b))
        _put(legs, 1, _minus(a, b))
    elif radix == 3:
        _put(legs, 0, _plus(a, outer))
        odd = _SIN_3 * across[0], _SIN_3 * across[1]
        _put_opposite(legs, 1, 3, _mix(a, 1.0, outer, -0.5), odd)
    elif radix == 4:
        c = _get(legs, 2)
        _put(legs, 0, _plus(_plus(a, c), outer))
        _put(legs, 2, _minus(_plus(a, c), outer))
        _put_opposite(legs, 1, 4, _minus(a, c), across)
    else:
        c, d = _get(legs, 2), _get(legs, 3)
        inner, between = _plus(c, d), _minus(c, d)
        _put(legs, 0, _plus(a, _plus(outer, inner)))
        even = _plus(a, _mix(outer, _COS_5, inner, _COS_25))
        _put_opposite(legs, 1, 5, even, _mix(across, _SIN_5, between, _SIN_25))
        even = _plus(a, _mix(outer, _COS_25, inner, _COS_5))
        _put_opposite(legs, 2, 5, even, _mix(across, _SIN_25, between, -_SIN_5))


@inlined
def _stage(line: Any, cells: int, axis: Axis, span: int, radix: int, inverse: bool) -> None:
    gap, turn, roots = span // radix, len(axis.place) // span, address(axis.roots)
    # With its real and imaginary parts swapped, a transform is its own inverse.
    real, imaginary = line + LANES * inverse, line + LANES * (not inverse)
    for first in range(0, cells, span):
        for j in range(gap):
            at = (first + j) * CELL
            _butterfly(
                _Legs(real + at, imaginary + at, gap * CELL, roots, j * turn, inverse), radix
            )


@inlined
def _any_stage(line: Any, cells: int, axis: Axis, span: int, radix: int, inverse: bool) -> None:
    # The same code each time, with its branches compiled away.
    if radix == 4:
        _stage(line, cells, axis, span, 4, inverse)
    elif radix == 2:
        _stage(line, cells, axis, span, 2, inverse)
    elif radix == 3:
        _stage(line, cells, axis, span, 3, inverse)
    else:
        _stage(line, cells, axis, span, 5, inverse)


@kernel
def _forward_stage(line: Any, cells: int, axis: Axis, span: int, radix: int) -> None:
    _any_stage(line, cells, axis, span, radix, False)


@kernel
def _inverse_stage(line: Any, cells: int, axis: Axis, span: int, radix: int) -> None:
    _any_stage(line, cells, axis, span, radix, True)


@inlined
def _analyse(line: Any, axis: Axis) -> None:
    """After the first stage, finish one part of the line at a time, which fits the first cache."""
    length, radices = len(axis.place), axis.radices
    part = length // radices[0]
    _forward_stage(line, length, axis, length, radices[0])
    for first in range(0, length, part):
        span = part
        for stage in range(1, len(radices)):
            _forward_stage(line + first * CELL, part, axis, span, radices[stage])
            span //= radices[stage]


@inlined
def _synthesise(line: Any, axis: Axis) -> None:
    length, radices = len(axis.place), axis.radices
    part = length // radices[0]
    for first in range(0, length, part):
        span = 1
        for stage in range(len(radices) - 1, 0, -1):
            span *= radices[stage]
            _inverse_stage(line + first * CELL, part, axis, span, radices[stage])
    _inverse_stage(line, length, axis, length, radices[0])


@inlined
def _cell(line: Any, index: int) -> Any:
    return load(line + index * CELL, LANES), load(line + (index * CELL + LANES), LANES)


@inlined
def _set_cell(line: Any, index: int, value: Any) -> None:
    store(line + index * CELL, LANES, value[0])
    store(line + (index * CELL + LANES), LANES, value[1])


@inlined
def _lanes(count: int) -> int:
    return min(max(count, 0), LANES)


@inlined
def _tile_in_band(plan: Plan, band: int, column: int, tile: int) -> Any:
    cell = band * plan.bands.shape[1] + column + LANES * (tile // 2)
    return address(plan.bands) + (cell * CELL + LANES * (tile % 2))


@inlined
def _analyse_columns(plan: Plan, image: Any, rows: int, width: int, column: int) -> None:
    """Transform CELL columns as the real and imaginary parts of LANES, and part their spectra."""
    line, tiles, place = address(plan.line), address(plan.tiles), plan.vertical.place
    left, right, height = _lanes(width - column), _lanes(width - column - LANES), len(place)
    for i in range(height):
        pixels, present = image + (i * width + column), i < rows
        _set_cell(line, i, (load(pixels, left * present), load(pixels + LANES, right * present)))
    _analyse(line, plan.vertical)
    for band in range(len(plan.bands)):
        for lane in range(LANES):
            k = min(band * LANES + lane, height // 2)
            z, w = _cell(line, place[k]), _cell(line, place[height - k if k else 0])
            parts = z[0] + w[0], z[1] - w[1], z[1] + w[1], w[0] - z[0]
            for tile in range(4):
                store(tiles + (tile * LANES + lane) * LANES, LANES, parts[tile])
        for tile in range(4):
            _transpose(
                tiles + tile * LANES**2, LANES, _tile_in_band(plan, band, column, tile), CELL
            )


@inlined
def _deliver(target: Target, pixels: Any, constant: Any, count: int, value: Any) -> None:
    if target.relaxes:
        old, new = load(pixels, count), value + load(constant, count)
        value = new + (target.relaxation - 1) * (new - old)
    store(pixels, count, value)


@inlined
def _synthesise_columns(plan: Plan, target: Target, plane: int, column: int) -> None:
    """Undo `_analyse_columns`."""
    rows, width = target.planes.height, target.planes.width
    line, tiles, place = address(plan.line), address(plan.tiles), plan.vertical.place
    left, right, height = _lanes(width - column), _lanes(width - column - LANES), len(place)
    for band in range(len(plan.bands)):
        for tile in range(4):
            _transpose(
                _tile_in_band(plan, band, column, tile), CELL, tiles + tile * LANES**2, LANES
            )
        for lane in range(min(LANES, height // 2 + 1 - band * LANES)):
            k, at = band * LANES + lane, tiles + lane * LANES
            a = load(at, LANES), load(at + LANES**2, LANES)
            b = load(at + 2 * LANES**2, LANES), load(at + 3 * LANES**2, LANES)
            _set_cell(line, place[height - k if k else 0], (a[0] + b[1], b[0] - a[1]))
            _set_cell(line, place[k], (a[0] - b[1], a[1] + b[0]))
    _synthesise(line, plan.vertical)
    pixels = address(target.planes.values) + target.planes.starts[plane]
    constant = address(target.constant.values) + target.constant.starts[plane]
    for i in range(rows):
        at, value = i * width + column, _cell(line, i)
        _deliver(target, pixels + at, constant + at, left, value[0])
        _deliver(target, pixels + (at + LANES), constant + (at + LANES), right, value[1])


@kernel
def apply_filter(plan: Plan, response: np.ndarray, source: Planes, target: Target) -> None:
    """Filter each plane of `source`, padded with zeros, and keep the corner that fits `target`.

    `response` has shape (filters, bands, width, LANES if it is real and else CELL), and includes
    the factor 1/(2·height·width). There is one filter, or one for each sample.
    """
    width, depth, padded = len(plan.horizontal.place), response.shape[3], plan.bands.shape[1]
    zero = spread(source.values.dtype.type(0), LANES)
    for plane in range(len(source.starts)):
        rows, columns = source.height, source.width
        for column in range(0, columns, CELL):
            _analyse_columns(
                plan, address(source.values) + source.starts[plane], rows, columns, column
            )
        for band in range(len(plan.bands)):
            line = address(plan.bands) + band * padded * CELL
            for j in range(columns, width):
                _set_cell(line, j, (zero, zero))
            _analyse(line, plan.horizontal)
            chosen = source.samples[plane] % len(response)
            gains = address(response) + (chosen * len(plan.bands) + band) * width * depth
            for j in range(width):
                gain = (
                    load(gains + j * depth, LANES),
                    load(gains + (j * depth + LANES), depth - LANES),
                )
                _set_cell(line, j, _times(_cell(line, j), gain))
            _synthesise(line, plan.horizontal)
        for column in range(0, target.planes.width, CELL):
            _synthesise_columns(plan, target, plane, column)
