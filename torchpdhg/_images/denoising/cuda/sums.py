"""The fused certificate of total-variation denoising, in float64 whatever the iterates' type."""

import sys

import triton
import triton.language as tl

from torchpdhg._images.denoising.cuda.tiles import (
    Sample,
    kernel,
    locate,
    read_edge,
    read_grid,
    read_sample,
    step_back,
)
from torchpdhg._images.denoising.rules import Sums

_TINY = tl.constexpr(sys.float_info.min)
_COLUMNS = tl.constexpr(len(Sums._fields))


@triton.jit
def _fidelity_terms(
    x: tl.tensor,
    data: tl.tensor,
    v: tl.tensor,
    lam: tl.tensor,
    sample: Sample,
    QUADRATIC: tl.constexpr,
) -> tl.tuple:
    """Return each pixel's fidelity, bound, inflow and outflow, and the move of a prox step."""
    error, threshold, push = x - data, sample.tau * lam, sample.tau * v
    inflow, outflow = tl.maximum(-v - lam, 0.0), tl.maximum(v - lam, 0.0)
    if QUADRATIC:
        best = data - v / tl.maximum(lam, tl.full((), _TINY, tl.float64))
        best = tl.minimum(tl.maximum(best, sample.lowest), sample.highest)
        fidelity = 0.5 * lam * error * error
        bound = 0.5 * lam * (best - data) * (best - data) + v * best
        move = (push + threshold * error) / (threshold + 1)
    else:
        fidelity = lam * tl.abs(error)
        bound = v * data - outflow * (data - sample.lowest) - inflow * (sample.highest - data)
        move = tl.minimum(tl.maximum(error, push - threshold), push + threshold)
    return fidelity, bound, inflow, outflow, move


@kernel
def certify(
    x: tl.tensor,
    y: tl.tensor,
    partial_sums: tl.tensor,
    tiles: tl.int64,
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
) -> None:
    """Write the columns of `Sums` for each tile to partial_sums[sample, :, tile].

    Atomic additions would save that array, but their order, and so the gap, would vary by run.
    """
    grid = read_grid(depth, height, width, inverse_spacing, tl.float64)
    slot, tile, position = locate(grid)
    sample = read_sample(samples, slot, tl.float64)
    first, inside = sample.number * CHANNELS * grid.size, tile.inside
    zero, tiny = tl.full(tile.at.shape, 0.0, tl.float64), tl.full((), _TINY, tl.float64)

    dual_size, coupling, yy = zero, zero, zero
    for channel in range(CHANNELS):
        start = first + grid.size * channel
        for axis in tl.static_range(3 - DIMS, 3):
            difference, dual = read_edge(x + start, y + start * DIMS, tile, grid, axis, DIMS)
            dual_size += difference * difference
            coupling += difference * dual
            yy += dual * dual
    weight = sample.weight
    if WEIGHT_MAP:
        weight = weight * tl.load(weight_map + sample.number * grid.size + tile.at, inside, 0.0)
    length = tl.sqrt(
        tl.maximum(yy + sample.sigma * (2 * coupling + sample.sigma * dual_size), tiny)
    )
    shrink = weight / tl.maximum(length, weight)

    fidelity, bound, inflow, outflow = zero, zero, zero, zero
    primal_moves, dual_moves, slope = zero, zero, zero
    for channel in range(CHANNELS):
        start, v = first + grid.size * channel, zero
        for axis in tl.static_range(3 - DIMS, 3):
            difference, dual = read_edge(x + start, y + start * DIMS, tile, grid, axis, DIMS)
            move = (1 - shrink) * dual - sample.sigma * shrink * difference
            dual_moves += move * move
            before = step_back(tile, grid, position, axis)
            entering = read_edge(x + start, y + start * DIMS, before, grid, axis, DIMS)[1]
            v += grid.inverse_spacing[axis] * (entering - tl.where(tile.ahead[axis], dual, 0.0))

        # Lanes past the border hold a pixel that is at rest and in range, and so add nothing.
        here = tl.load(x + start + tile.at, inside, 0.0).to(tl.float64)
        observed = tl.load(data + start + tile.at, inside, 0.0).to(tl.float64)
        here = tl.where(inside, here, sample.lowest)
        observed = tl.where(inside, observed, sample.lowest)
        lam = sample.lam
        if LAM_MAP:
            lam = lam * tl.load(lam_map + start + tile.at, inside, 0.0)
        terms = _fidelity_terms(here, observed, v, lam, sample, QUADRATIC)
        fidelity += terms[0]
        bound += terms[1]
        inflow += terms[2]
        outflow += terms[3]
        primal_moves += terms[4] * terms[4]
        slope += v * v

    totals = (
        tl.sum(fidelity),
        tl.sum(weight * tl.sqrt(dual_size)),
        tl.sum(coupling),
        tl.sum(bound),
        tl.sum(inflow),
        tl.sum(outflow),
        tl.sum(primal_moves) / (sample.tau * sample.tau),
        tl.sum(dual_moves) / (sample.sigma * sample.sigma),
        tl.sum(slope),
        tl.sum(dual_size),
        tl.max(yy / tl.maximum(weight * weight, tiny)),
    )
    target = partial_sums + (sample.number * _COLUMNS - slot) * tiles + tl.program_id(0)
    for column in tl.static_range(_COLUMNS):
        tl.store(target + tiles.to(tl.int64) * column, totals[column])
