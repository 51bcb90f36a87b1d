"""One iteration on one row of pixels: the dual and the primal update, in place."""

from typing import Any, NamedTuple

from torchpdhg._images.denoising.cpu.arguments import Variant
from torchpdhg._numba.jit import inlined
from torchpdhg._numba.simd import (
    LANES,
    exchange,
    load,
    maximum,
    minimum,
    shift,
    spread,
    sqrt,
    store,
)


class Row(NamedTuple):
    """Pointers to one row of the first channel, and the distances to other channels and rows."""

    x: Any
    y: Any
    plane: int
    next_x: Any  # the same row of the next slice
    next_plane: int
    next_row: int
    data: Any
    lam_map: Any
    weight_map: Any
    anchor_x: Any
    anchor_y: Any
    mean_x: Any
    mean_y: Any
    image_plane: int
    slice_flux: Any
    slice_flux_plane: int
    row_flux: Any
    padded_width: int
    own: bool  # not a halo, whose mean is left to the thread that owns it


class Scalars(NamedTuple):
    threshold: Any  # τ · lam
    weight: Any
    tiny: Any
    sigma: Any  # σ/spacing along the three axes, and zero at an axis's end
    tau: Any  # τ/spacing, likewise
    relaxation: Any
    undershoot: Any  # 1 − relaxation
    anchor_share: Any  # towards the anchor
    share: Any  # of this iterate in the mean


@inlined
def _ascend(row: Row, s: Scalars, volume: bool, channel: int, j: int, n: int, inner: int) -> Any:
    """Return y + σDx across slices, rows and columns; `inner` lanes have a right neighbour."""
    x = row.x + (channel * row.plane + j)
    y = row.y + (channel * (2 + volume) * row.plane + j)
    here = load(x, n)
    behind = load(row.next_x + (channel * row.next_plane + j), n)
    u0 = load(y, n) + s.sigma[0] * (behind - here)
    u1 = spread(s.tiny, 0)
    if volume:
        u1 = load(y + row.plane, n) + s.sigma[1] * (load(x + row.next_row, n) - here)
    right = load(x + 1, inner)
    u2 = load(y + (1 + volume) * row.plane, n) + spread(s.sigma[2], inner) * (right - here)
    return u0, u1, u2


@inlined
def _look_ahead(row: Row, s: Scalars, has: Variant, j: int, n: int, inner: int) -> Any:
    """Return the factor that projects y + σDx onto its ball, and the first channel's y + σDx."""
    first = _ascend(row, s, has.volume, 0, j, n, inner)
    squares = spread(s.tiny, LANES)
    for channel in range(has.channels):
        u0, u1, u2 = _ascend(row, s, has.volume, channel, j, n, inner) if channel else first
        squares = squares + u0 * u0 + u2 * u2
        if has.volume:
            squares += u1 * u1
    weight = spread(s.weight, LANES)
    if has.weight_map:
        weight = weight * load(row.weight_map + j, n)
    return weight / maximum(sqrt(squares), weight), first


@inlined
def _towards(value: Any, goal: Any, share: Any) -> Any:
    return value + share * (goal - value)


@inlined
def _commit_dual(
    row: Row, s: Scalars, has: Variant, plane: int, j: int, n: int, shrink: Any, u: Any
) -> Any:
    """Write one component of y, whose ŷ is shrink·u, and return that of 2ŷ − y."""
    y, offset = row.y + (plane * row.plane + j), plane * row.image_plane + j
    old = load(y, n)
    move = shrink * u - old
    new = old + s.relaxation * move
    store(
        y, n, _towards(new, load(row.anchor_y + offset, n), s.anchor_share) if has.anchor else new
    )
    if has.mean and row.own:
        store(row.mean_y + offset, n, _towards(load(row.mean_y + offset, n), old + move, s.share))
    return old + 2 * move


@inlined
def _commit_primal(
    row: Row, s: Scalars, has: Variant, channel: int, j: int, n: int, divergence: Any
) -> None:
    x, offset = row.x + (channel * row.plane + j), channel * row.image_plane + j
    old, data = load(x, n), load(row.data + offset, n)
    moved, threshold = old + divergence, spread(s.threshold, LANES)
    if has.lam_map:
        threshold = threshold * load(row.lam_map + offset, n)
    if has.quadratic:
        new = _towards(moved, data, threshold / (threshold + 1))
    else:
        new = minimum(maximum(data, moved - threshold), moved + threshold)
    # In this form a plain iteration leaves a pixel that the prox keeps at exactly its datum.
    new = _towards(new, old, s.undershoot)
    store(
        x, n, _towards(new, load(row.anchor_x + offset, n), s.anchor_share) if has.anchor else new
    )
    if has.mean and row.own:
        store(row.mean_x + offset, n, _towards(load(row.mean_x + offset, n), old, s.share))


@inlined
def _update_chunk(
    row: Row, s: Scalars, has: Variant, j: int, n: int, inner: int, ahead: Any, carry: Any
) -> Any:
    """Run one iteration on the `n` pixels from column `j`, given their `_look_ahead`.

    `carry` is the first channel's flux along the row in the chunk before; return this chunk's.
    """
    shrink, first = ahead
    for channel in range(has.channels):
        plane = channel * (2 + has.volume)
        row_flux = row.row_flux + channel * (row.padded_width + LANES)
        u0, u1, u2 = _ascend(row, s, has.volume, channel, j, n, inner) if channel else first

        flux = s.tau[0] * _commit_dual(row, s, has, plane, j, n, shrink, u0)
        divergence = flux - exchange(row.slice_flux + (channel * row.slice_flux_plane + j), flux)
        if has.volume:
            flux = s.tau[1] * _commit_dual(row, s, has, plane + 1, j, n, shrink, u1)
            divergence += flux - exchange(row_flux + j, flux)
        last = plane + 1 + has.volume
        flux = spread(s.tau[2], inner) * _commit_dual(row, s, has, last, j, n, shrink, u2)
        if channel == 0:
            before, carry = carry, flux
        else:
            before = exchange(row_flux + row.padded_width, flux)
        _commit_primal(row, s, has, channel, j, n, divergence + (flux - shift(before, flux)))
    return carry


@inlined
def update_row(row: Row, s: Scalars, has: Variant, width: int) -> None:
    carry = spread(s.tiny, 0)
    for channel in range(1, has.channels):
        store(
            row.row_flux + (channel * (row.padded_width + LANES) + row.padded_width), LANES, carry
        )
    # A root and a division take long, so they start three chunks before their result is needed.
    now = _look_ahead(row, s, has, 0, width, width - 1)
    soon = _look_ahead(row, s, has, LANES, width - LANES, width - LANES - 1)
    later = _look_ahead(row, s, has, 2 * LANES, width - 2 * LANES, width - 2 * LANES - 1)
    tail = row.padded_width - LANES
    end = max(tail, 3 * LANES)
    for j in range(3 * LANES, end, LANES):
        last = _look_ahead(row, s, has, j, LANES, LANES)
        carry = _update_chunk(row, s, has, j - 3 * LANES, LANES, LANES, now, carry)
        now, soon, later = soon, later, last
    last = _look_ahead(row, s, has, end, width - end, width - end - 1)
    for j in range(end - 3 * LANES, tail, LANES):
        carry = _update_chunk(row, s, has, j, LANES, LANES, now, carry)
        now, soon, later = soon, later, last
    _update_chunk(row, s, has, tail, width - tail, width - tail - 1, now, carry)
