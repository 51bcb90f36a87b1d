"""The order in which the iterations visit the rows.

Several iterations follow each other through the image a slice or two apart, so each slice is
fetched from memory once for all of them. A volume is swept in strips of rows, so that the slices
in flight stay in the cache.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from torchpdhg._images.denoising.cpu.arguments import (
    Iterates,
    Objective,
    Schedule,
    Variant,
    Workspace,
)
from torchpdhg._images.denoising.cpu.row import Row, Scalars, update_row
from torchpdhg._numba.jit import inlined, kernel
from torchpdhg._numba.simd import LANES, address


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
def _update_slice(
    objective: Objective, z: Iterates, schedule: Schedule, work: Workspace, v: _Visit, has: Variant
) -> None:
    channels, directions, iterations = has.channels, 2 + has.volume, len(schedule.relaxation)
    slices, width = z.x.shape[2], z.x.shape[4]
    rows, first_row, end_row = (z.x.shape[3], v.first_row, v.end_row) if has.volume else (1, 0, 1)
    sample, i, padded_width = v.sample, v.slice, work.slice_flux.shape[3]
    area, flux_plane = rows * width, rows * padded_width
    plane, halo_plane = slices * area, work.halo_x.shape[1] * area

    own, last = v.start <= i < v.stop, i == slices - 1
    at_x = (sample * channels * slices + i) * area
    at_y = (sample * channels * directions * slices + i) * area
    x, y, x_plane = address(z.x) + at_x, address(z.y) + at_y, plane
    if not own:
        halo = (i - (v.start if i < v.start else v.stop) + iterations) * area
        x, y, x_plane = address(work.halo_x) + halo, address(work.halo_y) + halo, halo_plane
    next_x, next_plane = x + (0 if last else area), x_plane
    if i + 1 == v.start:
        next_x, next_plane = address(z.x) + (at_x + area), plane
    elif i + 1 == v.stop and not last:
        next_x, next_plane = address(work.halo_x) + iterations * area, halo_plane

    row_flux, row_flux_size = address(work.row_flux), channels * (padded_width + LANES)
    if has.volume:
        row_flux = row_flux + (v.level * slices + i) * row_flux_size
        if v.first_row == 0:
            _clear(row_flux, row_flux_size)

    real, inverse = z.x.dtype.type, objective.inverse_spacing
    tau, sigma, age = (
        schedule.tau[sample],
        schedule.sigma[sample],
        schedule.age[sample] + v.iteration,
    )
    across = 0.0 if last else inverse[0]
    for r in range(first_row, end_row):
        at, down = r * width, 0.0 if r == rows - 1 else inverse[1]
        row = Row(
            x + at,
            y + at,
            x_plane,
            next_x + at,
            next_plane,
            0 if r == rows - 1 else width,
            address(objective.data) + (at_x + at),
            address(objective.lam_map) + (at_x + at),
            address(objective.weight_map) + (sample * plane + i * area + at),
            address(z.anchor_x) + (at_x + at),
            address(z.anchor_y) + (at_y + at),
            address(z.mean_x) + (at_x + at),
            address(z.mean_y) + (at_y + at),
            plane,
            address(work.slice_flux) + (v.level * channels * flux_plane + r * padded_width),
            flux_plane,
            row_flux,
            padded_width,
            own,
        )
        scalars = Scalars(
            real(tau * objective.lam[sample]),
            real(objective.weight[sample]),
            np.finfo(z.x.dtype).tiny,
            (real(sigma * across), real(sigma * down), real(sigma * inverse[2])),
            (real(tau * across), real(tau * down), real(tau * inverse[2])),
            real(schedule.relaxation[v.iteration]),
            real(1 - schedule.relaxation[v.iteration]),
            real(1 / (age + 2)),
            real(1 / (age + 1)),
        )
        update_row(row, scalars, has, width)


@inlined
def _sweep(
    objective: Objective,
    z: Iterates,
    schedule: Schedule,
    bands: np.ndarray,
    work: Workspace,
    has: Variant,
) -> None:
    """Run the scheduled iterations on each (sample, first slice, end slice) of `bands`.

    A band that stops short of its sample's edge recomputes its neighbour's slices in the halo
    copies, one slice fewer at each iteration, and so gives the bits of an undivided sweep.
    """
    slices, rows = z.x.shape[2], z.x.shape[3]
    iterations, depth = len(schedule.relaxation), len(work.slice_flux)
    for band in range(len(bands)):
        sample, start, stop = bands[band, 0], bands[band, 1], bands[band, 2]
        for done in range(0, iterations, depth):
            levels, margin = min(depth, iterations - done), iterations - done
            _clear(address(work.slice_flux), work.slice_flux.size)
            fronts = range(max(start - margin, 0), min(stop + margin, slices) + levels)
            for top in range(0, rows, work.strip):
                for front in fronts:
                    for level in range(levels):
                        i, reach = front - level, margin - level
                        # Each iteration lags a row behind the one before, as it does a slice.
                        first, end = max(top - level, 0), top + work.strip
                        end = rows if end >= rows else end - level
                        if max(start - reach, 0) <= i < min(stop + reach - 1, slices):
                            visit = _Visit(sample, start, stop, i, first, end, done + level, level)
                            _update_slice(objective, z, schedule, work, visit, has)


@cache
def sweep_kernel(variant: Variant) -> Callable[..., None]:
    def sweep(
        objective: Objective, z: Iterates, schedule: Schedule, bands: np.ndarray, work: Workspace
    ) -> None:
        _sweep(objective, z, schedule, bands, work, variant)

    return kernel(sweep, variant)
