"""The fused certificate of total-variation denoising, in float64 whatever the iterates' type."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from torchpdhg._images.denoising.cpu.arguments import Objective, Variant
from torchpdhg._numba.jit import inlined, kernel
from torchpdhg._numba.simd import (
    LANES,
    address,
    largest,
    load,
    maximum,
    minimum,
    shift,
    spread,
    sqrt,
    total,
    widen,
)

_TINY = np.finfo(np.float64).tiny


class Query(NamedTuple):
    """The point to certify, and per sample its steps and the range of its data."""

    x: np.ndarray
    y: np.ndarray
    tau: np.ndarray
    sigma: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray


class _Row(NamedTuple):
    x: Any
    y: Any
    data: Any
    lam_map: Any
    weight_map: Any
    plane: int
    # Distances to the neighbours across slices and rows, and 1/spacing; both zero at a border.
    ahead: Any
    behind: Any
    ahead_scale: Any
    behind_scale: Any
    column_scale: float


class _Sample(NamedTuple):
    has: Variant
    lam: float
    weight: float
    tau: float
    sigma: float
    lowest: float
    highest: float


@inlined
def _read(pointer: Any, n: int) -> Any:
    return widen(load(pointer, n))


@inlined
def _edges(row: _Row, volume: bool, channel: int, j: int, n: int, inner: int) -> Any:
    """Return Dx and y, each across slices, rows and columns."""
    x, y = row.x + (channel * row.plane + j), row.y + (channel * (2 + volume) * row.plane + j)
    here, zero = _read(x, n), spread(0.0, 0)
    d0 = row.ahead_scale[0] * (_read(x + row.ahead[0], n) - here)
    d1 = row.ahead_scale[1] * (_read(x + row.ahead[1], n) - here) if volume else zero
    d2 = spread(row.column_scale, inner) * (_read(x + 1, inner) - here)
    y1 = _read(y + row.plane, n) if volume else zero
    return d0, d1, d2, _read(y, n), y1, _read(y + (1 + volume) * row.plane, n)


@inlined
def _pull(row: _Row, volume: bool, channel: int, j: int, n: int, inner: int) -> Any:
    """Return Dᵀy."""
    y = row.y + (channel * (2 + volume) * row.plane + j)
    v = row.behind_scale[0] * _read(y + -row.behind[0], n) - row.ahead_scale[0] * _read(y, n)
    if volume:
        y = y + row.plane
        v += row.behind_scale[1] * _read(y + -row.behind[1], n) - row.ahead_scale[1] * _read(y, n)
    y = y + row.plane
    left = _read(y + -1, n) if j else shift(spread(0.0, 0), _read(y, n - 1))
    return v + row.column_scale * (left - _read(y, inner))


@inlined
def _add_chunk(sums: Any, row: _Row, s: _Sample, j: int, n: int, inner: int) -> Any:
    """Add the `n` pixels from column `j` to the running columns of `Sums`."""
    (
        fidelity,
        variation,
        coupling,
        bound,
        inflow,
        outflow,
        primal,
        dual,
        primal_size,
        dual_size,
        reach,
    ) = sums
    zero = spread(0.0, 0)
    dd, yy, dy = zero, zero, zero
    for channel in range(s.has.channels):
        d0, d1, d2, y0, y1, y2 = _edges(row, s.has.volume, channel, j, n, inner)
        dd, yy, dy = dd + d0 * d0 + d2 * d2, yy + y0 * y0 + y2 * y2, dy + d0 * y0 + d2 * y2
        if s.has.volume:
            dd, yy, dy = dd + d1 * d1, yy + y1 * y1, dy + d1 * y1
    weight = spread(s.weight, LANES)
    if s.has.weight_map:
        weight = weight * _read(row.weight_map + j, n)
    variation += weight * sqrt(dd)
    coupling += dy
    dual_size += dd
    reach = maximum(reach, yy * (1.0 / maximum(weight * weight, _TINY)))
    length = sqrt(maximum(yy + s.sigma * (2.0 * dy + s.sigma * dd), _TINY))
    shrink = weight / maximum(length, weight)

    for channel in range(s.has.channels):
        d0, d1, d2, y0, y1, y2 = _edges(row, s.has.volume, channel, j, n, inner)
        keep, push = 1.0 - shrink, s.sigma * shrink
        e0, e1, e2 = keep * y0 - push * d0, keep * y1 - push * d1, keep * y2 - push * d2
        dual = dual + e0 * e0 + e2 * e2
        if s.has.volume:
            dual += e1 * e1

        offset = channel * row.plane + j
        x, data = _read(row.x + offset, n), _read(row.data + offset, n)
        v, lam = _pull(row, s.has.volume, channel, j, n, inner), spread(s.lam, LANES)
        if s.has.lam_map:
            lam = lam * _read(row.lam_map + offset, n)
        error, threshold = x - data, s.tau * lam
        entering, leaving = maximum(zero - v - lam, zero), maximum(v - lam, zero)
        primal_size, inflow, outflow = primal_size + v * v, inflow + entering, outflow + leaving
        if s.has.quadratic:
            best = data - v * (1.0 / maximum(lam, _TINY))
            # Lanes past the row's end hold zeros, which must stay in their range.
            best = minimum(maximum(best, spread(s.lowest, n)), spread(s.highest, n))
            fidelity += 0.5 * lam * error * error
            bound += 0.5 * lam * (best - data) * (best - data) + v * best
            move = (s.tau * v + threshold * error) * (1.0 / (threshold + 1.0))
        else:
            fidelity += lam * maximum(error, zero - error)
            bound += v * data - leaving * (data - s.lowest) - entering * (s.highest - data)
            move = minimum(maximum(error, s.tau * v - threshold), s.tau * v + threshold)
        primal += move * move
    return (
        fidelity,
        variation,
        coupling,
        bound,
        inflow,
        outflow,
        primal,
        dual,
        primal_size,
        dual_size,
        reach,
    )


@inlined
def _add_row(sums: Any, row: _Row, sample: _Sample, width: int) -> Any:
    tail = (width - 1) // LANES * LANES
    for j in range(0, tail, LANES):
        sums = _add_chunk(sums, row, sample, j, LANES, LANES)
    return _add_chunk(sums, row, sample, tail, width - tail, width - tail - 1)


@inlined
def _certify(
    objective: Objective, query: Query, bands: np.ndarray, table: np.ndarray, has: Variant
) -> None:
    """Write the columns of `Sums` for each slice of `bands` to table[sample, :, slice]."""
    _, channels, slices, rows, width = query.x.shape
    directions, area = query.y.shape[2], rows * width
    plane, inverse = slices * area, objective.inverse_spacing

    for band in range(len(bands)):
        index = bands[band, 0]
        tau, sigma = query.tau[index], query.sigma[index]
        sample = _Sample(
            has,
            objective.lam[index],
            objective.weight[index],
            tau,
            sigma,
            query.lowest[index],
            query.highest[index],
        )
        for i in range(bands[band, 1], bands[band, 2]):
            z = spread(0.0, 0)
            sums = z, z, z, z, z, z, z, z, z, z, z
            for r in range(rows):
                at = i * area + r * width
                ahead, behind = (i < slices - 1, r < rows - 1), (i > 0, r > 0)
                row = _Row(
                    address(query.x) + (index * channels * plane + at),
                    address(query.y) + (index * channels * directions * plane + at),
                    address(objective.data) + (index * channels * plane + at),
                    address(objective.lam_map) + (index * channels * plane + at),
                    address(objective.weight_map) + (index * plane + at),
                    plane,
                    (area * ahead[0], width * ahead[1]),
                    (area * behind[0], width * behind[1]),
                    (inverse[0] * ahead[0], inverse[1] * ahead[1]),
                    (inverse[0] * behind[0], inverse[1] * behind[1]),
                    inverse[2],
                )
                sums = _add_row(sums, row, sample, width)
            for column in range(len(sums) - 1):
                table[index, column, i] = total(sums[column])
            table[index, 6, i] /= tau * tau
            table[index, 7, i] /= sigma * sigma
            table[index, 10, i] = largest(sums[10])


@cache
def sums_kernel(variant: Variant) -> Callable[..., None]:
    def certify(objective: Objective, query: Query, bands: np.ndarray, table: np.ndarray) -> None:
        _certify(objective, query, bands, table, variant)

    return kernel(certify, variant)
