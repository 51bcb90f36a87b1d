"""One iteration of total-variation denoising in one launch.

The primal update of a pixel needs the new y of the pixels before it, which other programs own. So
each program works those out again from the old state, and writes the new state to a second buffer.
Nothing that a launch writes is read by another of its programs, and they may run in any order.
"""

from typing import Any, NamedTuple

import triton
import triton.language as tl

from torchpdhg._images.denoising.cuda.tiles import (
    COLUMNS,
    ROWS,
    SLICES,
    Pixels,
    Tile,
    kernel,
    locate,
    read_edge,
    read_grid,
    read_sample,
    step_back,
)


class _Dual(NamedTuple):
    """What the dual update of a sample reads; the pointers are to its first channel."""

    x: Any
    y: Any
    weight_map: Any
    weight: Any
    sigma: Any
    tiny: Any


class _Blend(NamedTuple):
    """How ẑ becomes the next z, as in `Block`."""

    overshoot: Any  # relaxation − 1
    age: Any  # at this iteration
    anchored: Any
    averaged: Any


@triton.jit
def _shrinkage(
    dual: _Dual,
    tile: Tile,
    grid: Pixels,
    CHANNELS: tl.constexpr,
    DIMS: tl.constexpr,
    WEIGHT_MAP: tl.constexpr,
) -> tl.tensor:
    """Return the factor that projects y + σDx onto its ball."""
    squares = tl.broadcast_to(dual.tiny, tile.at.shape)
    for channel in range(CHANNELS):
        x, y = dual.x + grid.size * channel, dual.y + grid.size * DIMS * channel
        for axis in tl.static_range(3 - DIMS, 3):
            difference, old = read_edge(x, y, tile, grid, axis, DIMS)
            ascent = old + dual.sigma * difference
            squares += ascent * ascent
    weight = dual.weight
    if WEIGHT_MAP:
        weight = weight * tl.load(dual.weight_map + tile.at, tile.inside, 0.0)
    return weight / tl.maximum(tl.sqrt(squares), weight)


@triton.jit
def _ascend(
    dual: _Dual,
    channel: tl.tensor,
    sides: tl.tuple,
    grid: Pixels,
    AXIS: tl.constexpr,
    DIMS: tl.constexpr,
) -> tl.tuple:
    """Return one component of ŷ and of y, and this axis's term of Dᵀ(2ŷ − y).

    `sides` holds the tile and its shrinkage, and then the same for the pixels before it.
    """
    tile, shrink, before, shrink_before = sides
    x, y = dual.x + grid.size * channel, dual.y + grid.size * DIMS * channel
    difference, old = read_edge(x, y, before, grid, AXIS, DIMS)
    new = shrink_before * (old + dual.sigma * difference)
    inflow = new + (new - old)
    difference, old = read_edge(x, y, tile, grid, AXIS, DIMS)
    new = shrink * (old + dual.sigma * difference)
    outflow = tl.where(tile.ahead[AXIS], new + (new - old), 0.0)
    return new, old, grid.inverse_spacing[AXIS] * (inflow - outflow)


@triton.jit
def _commit(
    arrays: tl.tuple,
    at: tl.tensor,
    inside: tl.tensor,
    blend: _Blend,
    new: tl.tensor,
    old: tl.tensor,
    term: tl.tensor,
) -> None:
    """Write one plane of the next state, and add `term` to its mean."""
    target, anchor, mean = arrays
    value = new + blend.overshoot * (new - old)
    if blend.anchored:
        value += (tl.load(anchor + at, inside, 0.0) - value) / (blend.age + 2)
    tl.store(target + at, value, inside)
    if blend.averaged:
        so_far = tl.load(mean + at, inside, 0.0)
        tl.store(mean + at, so_far + (term - so_far) / (blend.age + 1), inside)


@kernel
def iterate(
    x: tl.tensor,
    y: tl.tensor,
    next_x: tl.tensor,
    next_y: tl.tensor,
    anchor_x: tl.tensor,
    anchor_y: tl.tensor,
    mean_x: tl.tensor,
    mean_y: tl.tensor,
    anchored: tl.int32,
    averaged: tl.int32,
    relaxations: tl.tensor,
    iteration: tl.int64,
    samples: tl.tensor,
    data: tl.tensor,
    lam_map: tl.tensor,
    weight_map: tl.tensor,
    inverse_spacing: tl.tensor,
    depth: tl.int64,
    height: tl.int64,
    width: tl.int64,
    CHANNELS: tl.constexpr,
    DIMS: tl.constexpr,
    QUADRATIC: tl.constexpr,
    LAM_MAP: tl.constexpr,
    WEIGHT_MAP: tl.constexpr,
    TINY: tl.constexpr,
) -> None:
    """Run the given iteration of a `Block` from (x, y) into (next_x, next_y)."""
    REAL: tl.constexpr = x.dtype.element_ty
    grid = read_grid(depth, height, width, inverse_spacing, REAL)
    slot, tile, position = locate(grid)
    sample = read_sample(samples, slot, REAL)
    first = sample.number * CHANNELS * grid.size
    radii, tiny = weight_map + sample.number * grid.size, tl.full((), TINY, REAL)
    dual = _Dual(x + first, y + first * DIMS, radii, sample.weight, sample.sigma, tiny)
    overshoot = (tl.load(relaxations + iteration) - 1).to(REAL)
    blend = _Blend(overshoot, sample.age + iteration.to(REAL), anchored != 0, averaged != 0)

    shrink = _shrinkage(dual, tile, grid, CHANNELS, DIMS, WEIGHT_MAP)
    if DIMS == 3:
        front = step_back(tile, grid, position, SLICES)
        slices = (tile, shrink, front, _shrinkage(dual, front, grid, CHANNELS, DIMS, WEIGHT_MAP))
    above, left = step_back(tile, grid, position, ROWS), step_back(tile, grid, position, COLUMNS)
    rows = (tile, shrink, above, _shrinkage(dual, above, grid, CHANNELS, DIMS, WEIGHT_MAP))
    columns = (tile, shrink, left, _shrinkage(dual, left, grid, CHANNELS, DIMS, WEIGHT_MAP))

    # Every load comes before the first store, so with one channel the compiler merges the repeats.
    for channel in range(CHANNELS):
        new1, old1, ATy1 = _ascend(dual, channel, rows, grid, ROWS, DIMS)
        new2, old2, ATy2 = _ascend(dual, channel, columns, grid, COLUMNS, DIMS)
        ATy = ATy1 + ATy2
        if DIMS == 3:
            new0, old0, ATy0 = _ascend(dual, channel, slices, grid, SLICES, DIMS)
            ATy += ATy0

        start = first + grid.size * channel
        at, inside = start + tile.at, tile.inside
        here = tl.load(dual.x + grid.size * channel + tile.at, inside, 0.0)
        moved, observed = here - sample.tau * ATy, tl.load(data + at, inside, 0.0)
        threshold = sample.tau * sample.lam
        if LAM_MAP:
            threshold = threshold * tl.load(lam_map + at, inside, 0.0)
        if QUADRATIC:
            new = moved + threshold / (threshold + 1) * (observed - moved)
        else:
            new = tl.minimum(tl.maximum(observed, moved - threshold), moved + threshold)

        _commit((next_x, anchor_x, mean_x), at, inside, blend, new, here, here)
        duals, last = (next_y, anchor_y, mean_y), start * DIMS + (DIMS - 1) * grid.size + tile.at
        if DIMS == 3:
            _commit(duals, last - 2 * grid.size, inside, blend, new0, old0, new0)
        _commit(duals, last - grid.size, inside, blend, new1, old1, new1)
        _commit(duals, last, inside, blend, new2, old2, new2)
