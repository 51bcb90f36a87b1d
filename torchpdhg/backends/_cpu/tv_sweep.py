"""The fused iteration of total-variation denoising.

Images are arrays of shape (samples, channels, slices, rows, width), and dual variables have an
axis of directions after the channels. A picture is a stack of slices of one row each, so the
same sweep over slices serves two and three dimensions. Channels are coupled.

One sweep does the dual and the primal update of a slice in place. Several iterations follow each
other through the image one slice apart, so each slice is fetched from memory once for all of them.
A volume is swept in strips of rows, so that the slices in flight stay in the cache.
"""

from typing import Any, NamedTuple

import numpy as np

from torchpdhg.backends._cpu.jit import inlined, kernel
from torchpdhg.backends._cpu.simd import (
    LANES,
    address,
    load,
    maximum,
    minimum,
    shift,
    spread,
    sqrt,
    store,
)


class Model(NamedTuple):
    """Σ weight·weight_map·φ(x − data) + Σ radius·radius_map·|Dx|; an unused map is empty.

    Here and in `Schedule`, arrays of a few numbers are float64 whatever the images' type.
    """

    data: np.ndarray
    weight: np.ndarray  # (samples,)
    weight_map: np.ndarray  # like data
    radius: np.ndarray  # (samples,)
    radius_map: np.ndarray  # like data, with one channel
    inverse_spacing: np.ndarray  # across slices, rows and columns
    quadratic: bool  # φ is ½t², not |t|


class Iterates(NamedTuple):
    """The arrays that a sweep works on; an unused anchor or mean is empty."""

    x: np.ndarray
    y: np.ndarray
    anchor_x: np.ndarray
    anchor_y: np.ndarray
    mean_x: np.ndarray
    mean_y: np.ndarray


class Schedule(NamedTuple):
    """The iterations to run, as in `Block`."""

    tau: np.ndarray  # (samples,)
    sigma: np.ndarray  # (samples,)
    age: np.ndarray  # (samples,)
    relaxation: np.ndarray  # (iterations,)


class Workspace(NamedTuple):
    """One thread's private memory."""

    # Copies of the slices before and after the thread's band, as many each as there are iterations.
    ghost_x: np.ndarray  # (channels, 2 · iterations, rows, width)
    ghost_y: np.ndarray  # (channels, directions, 2 · iterations, rows, width)
    # τ(2ŷ − y)/spacing at the previous slice of each iteration in flight, and the previous row.
    slice_flux: np.ndarray  # (depth, channels, rows, padded width)
    # Each row of this ends with the previous chunk's. A picture needs only the last two axes.
    row_flux: np.ndarray  # (depth, slices, channels, padded width + LANES)
    strip: int  # how many rows of a volume go through all slices together; no fewer than `depth`


class _Options(NamedTuple):
    channels: int
    volume: bool
    weight_map: bool
    radius_map: bool
    anchor: bool
    mean: bool


class _Row(NamedTuple):
    """Pointers to one row of the first channel, and the distances to other channels and rows."""

    x: Any
    y: Any
    plane: int
    next_x: Any  # the same row of the next slice
    next_plane: int
    next_row: int
    data: Any
    weight_map: Any
    radius_map: Any
    anchor_x: Any
    anchor_y: Any
    mean_x: Any
    mean_y: Any
    image_plane: int
    slice_flux: Any
    slice_flux_plane: int
    row_flux: Any
    padded_width: int


class _Scalars(NamedTuple):
    quadratic: bool
    threshold: Any  # τ · weight
    radius: Any
    tiny: Any
    sigma: Any  # σ/spacing along the three axes, and zero at an axis's end
    tau: Any  # τ/spacing, likewise
    overshoot: Any  # relaxation − 1
    pull: Any  # towards the anchor
    share: Any  # of this iterate in the mean


@inlined
def _ascend(row: _Row, s: _Scalars, volume: bool, channel: int, j: int, n: int, inner: int) -> Any:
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
def _blend(
    new: Any, old: Any, s: _Scalars, anchored: bool, anchor: Any, target: Any, n: int
) -> None:
    blended = new + s.overshoot * (new - old)
    if anchored:
        blended += s.pull * (load(anchor, n) - blended)
    store(target, n, blended)


@inlined
def _average(mean: Any, n: int, value: Any, share: Any) -> None:
    old = load(mean, n)
    store(mean, n, old + share * (value - old))


@inlined
def _commit_dual(
    row: _Row, s: _Scalars, has: _Options, plane: int, j: int, n: int, new: Any
) -> Any:
    """Write one component of y, and return that of 2ŷ − y."""
    y, offset = row.y + (plane * row.plane + j), plane * row.image_plane + j
    old = load(y, n)
    _blend(new, old, s, has.anchor, row.anchor_y + offset, y, n)
    if has.mean:
        _average(row.mean_y + offset, n, new, s.share)
    return new + (new - old)


@inlined
def _exchange(flux: Any, new: Any) -> Any:
    old = load(flux, LANES)
    store(flux, LANES, new)
    return old


@inlined
def _shrinkage(row: _Row, s: _Scalars, has: _Options, j: int, n: int, inner: int) -> Any:
    """Return the factor that projects y + σDx onto its ball."""
    squares = spread(s.tiny, LANES)
    for channel in range(has.channels):
        u0, u1, u2 = _ascend(row, s, has.volume, channel, j, n, inner)
        squares = squares + u0 * u0 + u2 * u2
        if has.volume:
            squares += u1 * u1
    radius = spread(s.radius, LANES)
    if has.radius_map:
        radius = radius * load(row.radius_map + j, n)
    return radius / maximum(sqrt(squares), radius)


@inlined
def _update_chunk(
    row: _Row, s: _Scalars, has: _Options, j: int, n: int, inner: int, shrink: Any, carry: Any
) -> Any:
    """Run one iteration on the `n` pixels from column `j`.

    `carry` is the first channel's flux along the row in the chunk before; return this chunk's.
    """
    for channel in range(has.channels):
        x, offset = row.x + (channel * row.plane + j), channel * row.image_plane + j
        here, first = load(x, n), channel * (2 + has.volume)
        row_flux = row.row_flux + channel * (row.padded_width + LANES)
        u0, u1, u2 = _ascend(row, s, has.volume, channel, j, n, inner)

        flux = s.tau[0] * _commit_dual(row, s, has, first, j, n, shrink * u0)
        divergence = flux - _exchange(row.slice_flux + (channel * row.slice_flux_plane + j), flux)
        if has.volume:
            flux = s.tau[1] * _commit_dual(row, s, has, first + 1, j, n, shrink * u1)
            divergence += flux - _exchange(row_flux + j, flux)
        last = first + 1 + has.volume
        flux = spread(s.tau[2], inner) * _commit_dual(row, s, has, last, j, n, shrink * u2)
        if channel == 0:
            before, carry = carry, flux
        else:
            before = _exchange(row_flux + row.padded_width, flux)
        divergence += flux - shift(before, flux)

        moved, data = here + divergence, load(row.data + offset, n)
        threshold = spread(s.threshold, LANES)
        if has.weight_map:
            threshold = threshold * load(row.weight_map + offset, n)
        if s.quadratic:
            new = moved + threshold / (threshold + 1) * (data - moved)
        else:
            new = minimum(maximum(data, moved - threshold), moved + threshold)
        _blend(new, here, s, has.anchor, row.anchor_x + offset, x, n)
        if has.mean:
            _average(row.mean_x + offset, n, here, s.share)
    return carry


@inlined
def _update_row(row: _Row, s: _Scalars, has: _Options, width: int) -> None:
    carry = spread(s.tiny, 0)
    for channel in range(1, has.channels):
        store(
            row.row_flux + (channel * (row.padded_width + LANES) + row.padded_width), LANES, carry
        )
    tail = row.padded_width - LANES
    # A root and a division take long, so they start two chunks before their result is needed.
    last = now = soon = _shrinkage(row, s, has, tail, width - tail, width - tail - 1)
    for j in range(-2 * LANES, tail, LANES):
        ahead = j + 2 * LANES
        later = _shrinkage(row, s, has, ahead, LANES, LANES) if ahead < tail else last
        if j >= 0:
            carry = _update_chunk(row, s, has, j, LANES, LANES, now, carry)
        now, soon = soon, later
    _update_chunk(row, s, has, tail, width - tail, width - tail - 1, last, carry)


@inlined
def _clear(pointer: Any, count: int) -> None:
    for index in range(count):
        pointer[index] = 0


class _Visit(NamedTuple):
    """One iteration on some rows of one slice."""

    sample: int
    start: int  # The band is the slices [start, stop).
    stop: int
    slice: int
    first_row: int
    end_row: int
    iteration: int
    level: int  # its place among the iterations in flight


@inlined
def _is_plain(model: Model, z: Iterates) -> bool:
    extras = model.weight_map.size + model.radius_map.size + z.anchor_x.size + z.mean_x.size
    return z.x.shape[1] == 1 and extras == 0


@inlined
def _update_slice(
    model: Model, z: Iterates, schedule: Schedule, work: Workspace, v: _Visit, picture: bool
) -> None:
    _, channels, slices, rows, width = z.x.shape
    directions, iterations = z.y.shape[2], len(schedule.relaxation)
    first_row, end_row = v.first_row, v.end_row
    if picture:  # A constant, which compiles the rows, the channels and the maps away.
        channels, directions, rows, first_row, end_row = 1, 2, 1, 0, 1
    sample, i, padded_width = v.sample, v.slice, work.slice_flux.shape[3]
    area, flux_plane = rows * width, rows * padded_width
    plane, ghost_plane = slices * area, work.ghost_x.shape[1] * area

    own, last = v.start <= i < v.stop, i == slices - 1
    at_x = (sample * channels * slices + i) * area
    at_y = (sample * channels * directions * slices + i) * area
    x, y, x_plane = address(z.x) + at_x, address(z.y) + at_y, plane
    if not own:
        ghost = (i - (v.start if i < v.start else v.stop) + iterations) * area
        x, y, x_plane = address(work.ghost_x) + ghost, address(work.ghost_y) + ghost, ghost_plane
    next_x, next_plane = x + (0 if last else area), x_plane
    if i + 1 == v.start:
        next_x, next_plane = address(z.x) + (at_x + area), plane
    elif i + 1 == v.stop and not last:
        next_x, next_plane = address(work.ghost_x) + iterations * area, ghost_plane

    volume, anchored, averaged = directions == 3, z.anchor_x.size > 0, z.mean_x.size > 0
    weighted, mapped = model.weight_map.size > 0, model.radius_map.size > 0
    row_flux, row_flux_size = address(work.row_flux), channels * (padded_width + LANES)
    if volume:
        row_flux = row_flux + (v.level * slices + i) * row_flux_size
        if v.first_row == 0:
            _clear(row_flux, row_flux_size)

    real, inverse = z.x.dtype.type, model.inverse_spacing
    tau, sigma, age = (
        schedule.tau[sample],
        schedule.sigma[sample],
        schedule.age[sample] + v.iteration,
    )
    across = 0.0 if last else inverse[0]
    for r in range(first_row, end_row):
        at, down = r * width, 0.0 if r == rows - 1 else inverse[1]
        row = _Row(
            x + at,
            y + at,
            x_plane,
            next_x + at,
            next_plane,
            0 if r == rows - 1 else width,
            address(model.data) + (at_x + at),
            address(model.weight_map) + (at_x + at),
            address(model.radius_map) + (sample * plane + i * area + at),
            address(z.anchor_x) + (at_x + at),
            address(z.anchor_y) + (at_y + at),
            address(z.mean_x) + (at_x + at),
            address(z.mean_y) + (at_y + at),
            plane,
            address(work.slice_flux) + (v.level * channels * flux_plane + r * padded_width),
            flux_plane,
            row_flux,
            padded_width,
        )
        scalars = _Scalars(
            model.quadratic,
            real(tau * model.weight[sample]),
            real(model.radius[sample]),
            np.finfo(z.x.dtype).tiny,
            (real(sigma * across), real(sigma * down), real(sigma * inverse[2])),
            (real(tau * across), real(tau * down), real(tau * inverse[2])),
            real(schedule.relaxation[v.iteration] - 1),
            real(1 / (age + 2)),
            real(1 / (age + 1)),
        )
        # The first two are the same code as the last, less its branches.
        if picture:
            _update_row(row, scalars, _Options(1, False, False, False, False, False), width)
        elif _is_plain(model, z):
            _update_row(row, scalars, _Options(1, True, False, False, False, False), width)
        else:
            has = _Options(channels, volume, weighted, mapped, anchored, averaged and own)
            _update_row(row, scalars, has, width)


@kernel
def sweep(
    model: Model, z: Iterates, schedule: Schedule, bands: np.ndarray, work: Workspace
) -> None:
    """Run the scheduled iterations on each (sample, first slice, end slice) of `bands`.

    A band that stops short of its sample's edge recomputes its neighbour's slices in the ghost
    copies, one slice fewer at each iteration, and so gives the bits of an undivided sweep.
    """
    slices, rows = z.x.shape[2], z.x.shape[3]
    iterations, depth = len(schedule.relaxation), len(work.slice_flux)
    picture = z.y.shape[2] == 2 and _is_plain(model, z)
    for band in range(len(bands)):
        sample, start, stop = bands[band, 0], bands[band, 1], bands[band, 2]
        for done in range(0, iterations, depth):
            levels, margin = min(depth, iterations - done), iterations - done
            _clear(address(work.slice_flux), work.slice_flux.size)
            for top in range(0, rows, work.strip):
                for front in range(max(start - margin, 0), min(stop + margin, slices) + levels):
                    for level in range(levels):
                        i, reach = front - level, margin - level
                        # Each iteration lags a row behind the one before, as it does a slice.
                        first, end = max(top - level, 0), top + work.strip
                        end = rows if end >= rows else end - level
                        if max(start - reach, 0) <= i < min(stop + reach - 1, slices):
                            visit = _Visit(sample, start, stop, i, first, end, done + level, level)
                            if picture:
                                _update_slice(model, z, schedule, work, visit, True)
                            else:
                                _update_slice(model, z, schedule, work, visit, False)
