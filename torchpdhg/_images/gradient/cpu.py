"""The fused CPU back end for the adjoint of total-variation denoising.

Where the solution has an edge with unit normal n, the linearised prox of g* removes the component
along n and shrinks the rest; where it is flat, n is zero and the prox does nothing. The arrays are
laid out as in `denoising.arguments`.
"""

import math
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from torchpdhg._core.backend import Block
from torchpdhg._core.state import Point, Steps
from torchpdhg._images.gradient.adjoint import Adjoint
from torchpdhg._numba.jit import inlined, kernel
from torchpdhg._numba.simd import (
    LANES,
    address,
    exchange,
    load,
    padded,
    shift,
    spread,
    store,
    total,
    widen,
)
from torchpdhg._solver.iteration import TorchBackend
from torchpdhg._tensors import NUMPY_DTYPES, aligned_zeros, contiguous, tensor_like
from torchpdhg._threads import run_together
from torchpdhg.functions import L21, Conjugate

_WORK_PER_THREAD = 2**18  # updates of one pixel; less is done sooner than a thread wakes up


class _Hessians(NamedTuple):
    cotangent: np.ndarray  # (samples, channels, slices, rows, width)
    curvature: np.ndarray  # the diagonal of ∇²f, like the cotangent
    normal: np.ndarray  # with an axis of directions after the channels
    dual_curvature: np.ndarray  # ∇²g* across the normal, |Dx|/weight, with one channel
    inverse_spacing: np.ndarray  # across slices, rows and columns


class _Row(NamedTuple):
    """Pointers to one row of the first channel, and the distances to other channels and rows."""

    u: Any
    v: Any
    cotangent: Any
    curvature: Any
    normal: Any
    dual_curvature: Any
    slice_flux: Any  # τ(2v̂ − v)/spacing at the previous slice, row and chunk
    row_flux: Any
    chunk_flux: Any
    flux_plane: int
    plane: int
    next_slice: int
    next_row: int


class _Scalars(NamedTuple):
    tau: Any
    sigma: Any
    taus: Any  # τ/spacing along the three axes, and zero at an axis's end
    sigmas: Any
    relaxation: Any


def accelerate(structure: Adjoint) -> TorchBackend | None:
    known = structure.task.is_tv_denoising and structure.task.grid.spatial_dims > 1
    return FusedAdjoint(structure) if known else None


class FusedAdjoint(TorchBackend):
    """Gives each thread whole samples."""

    name = "numba"

    def __init__(self, structure: Adjoint) -> None:
        super().__init__(structure)
        grid, f, dual = structure.task.grid, structure.primal, structure.dual
        slices, *rows, width = grid.spatial_shape
        self._volume_shape, self._directions = (slices, math.prod(rows), width), grid.spatial_dims
        curvature = 1 / f.jacobian(1.0)(torch.ones_like(f.base)) - 1
        slope = dual.slope.square().sum(grid.norm_axes, keepdim=True).sqrt()
        weight = tensor_like(cast(L21, cast(Conjugate, dual.function).inner).weight, slope)
        self._hessians = _Hessians(
            self._primal(torch.as_tensor(f.tilt)),
            self._primal(curvature),
            self._dual(dual.slope / slope.clamp(min=torch.finfo(slope.dtype).tiny)),
            self._primal(torch.where(weight > 0, slope / weight, math.inf)),
            1 / np.array([grid.spacing[0], grid.spacing[1], grid.spacing[-1]]),
        )

    def advance(self, z: Point, block: Block) -> None:
        if block.anchor is None and block.mean is None:
            self._run(z, block.steps, block.relaxation, block.active)
        else:
            super().advance(z, block)

    def sums(self, point: Point, steps: Steps, active: np.ndarray) -> Tensor:
        # A step relaxed by zero measures its move without making it.
        return torch.from_numpy(self._run(point, steps, np.zeros(1), active))

    def _run(
        self, z: Point, steps: Steps, relaxation: np.ndarray, active: np.ndarray
    ) -> np.ndarray:
        u, v, samples = self._primal(z.x), self._dual(z.y), np.flatnonzero(active)
        work = len(samples) * u[0].size * len(relaxation)
        threads = max(min(torch.get_num_threads(), work // _WORK_PER_THREAD, len(samples)), 1)
        _, rows, width = self._volume_shape
        flux_shape = (u.shape[1], rows + 2, padded(width))
        moves = np.zeros((self.batch.size, 2))
        run = partial(_sweep, self._hessians, u, v, steps.tau, steps.sigma, relaxation, moves)
        run_together(
            [
                partial(run, share, aligned_zeros(flux_shape, NUMPY_DTYPES[self.problem.dtype]))
                for share in np.array_split(samples, threads)
            ]
        )
        return moves

    def _primal(self, tensor: Tensor) -> np.ndarray:
        array = contiguous(tensor, self.problem.dtype).numpy()
        return array.reshape(self.batch.size, -1, *self._volume_shape)

    def _dual(self, tensor: Tensor) -> np.ndarray:
        shape = (self.batch.size, -1, self._directions, *self._volume_shape)
        return self._primal(tensor).reshape(shape)


@inlined
def _ascend(row: _Row, s: _Scalars, volume: bool, channel: int, j: int, n: int, inner: int) -> Any:
    """Return v + σDu across slices, rows and columns; `inner` lanes have a right neighbour."""
    u, v = row.u + (channel * row.plane + j), row.v + (channel * (2 + volume) * row.plane + j)
    here = load(u, n)
    w0 = load(v, n) + s.sigmas[0] * (load(u + row.next_slice, n) - here)
    w1 = spread(s.tau, 0)
    if volume:
        w1 = load(v + row.plane, n) + s.sigmas[1] * (load(u + row.next_row, n) - here)
    right = load(u + 1, inner)
    w2 = load(v + (1 + volume) * row.plane, n) + spread(s.sigmas[2], inner) * (right - here)
    return w0, w1, w2


@inlined
def _commit_dual(row: _Row, s: _Scalars, at: int, n: int, w: Any, along: Any, shrink: Any) -> Any:
    """Write one component of v, and return that of 2v̂ − v and the square of its move."""
    old = load(row.v + at, n)
    move = shrink * (w - along * load(row.normal + at, n)) - old
    store(row.v + at, n, old + s.relaxation * move)
    return old + move + move, widen(move) * widen(move)


@inlined
def _update_chunk(
    row: _Row, s: _Scalars, channels: int, volume: bool, j: int, n: int, inner: int
) -> Any:
    """Run one iteration on the `n` pixels from column `j`; return the squared moves of u and v."""
    along = spread(s.tau, 0)
    for channel in range(channels):
        w0, w1, w2 = _ascend(row, s, volume, channel, j, n, inner)
        normal = row.normal + (channel * (2 + volume) * row.plane + j)
        along = along + w0 * load(normal, n) + w2 * load(normal + (1 + volume) * row.plane, n)
        if volume:
            along += w1 * load(normal + row.plane, n)
    shrink = 1 / (1 + s.sigma * load(row.dual_curvature + j, n))

    u_moves = v_moves = widen(spread(s.tau, 0))
    for channel in range(channels):
        w0, w1, w2 = _ascend(row, s, volume, channel, j, n, inner)
        at, buffer = channel * (2 + volume) * row.plane + j, channel * row.flux_plane
        reflected, moves = _commit_dual(row, s, at, n, w0, along, shrink)
        flux = s.taus[0] * reflected
        divergence = flux - exchange(row.slice_flux + (buffer + j), flux)
        if volume:
            reflected, moved = _commit_dual(row, s, at + row.plane, n, w1, along, shrink)
            flux, moves = s.taus[1] * reflected, moves + moved
            divergence += flux - exchange(row.row_flux + (buffer + j), flux)
        reflected, moved = _commit_dual(row, s, at + (1 + volume) * row.plane, n, w2, along, shrink)
        flux = spread(s.taus[2], inner) * reflected
        divergence += flux - shift(exchange(row.chunk_flux + buffer, flux), flux)

        at = channel * row.plane + j
        old = load(row.u + at, n)
        pushed = old + divergence + s.tau * load(row.cotangent + at, n)
        move = pushed / (1 + s.tau * load(row.curvature + at, n)) - old
        store(row.u + at, n, old + s.relaxation * move)
        u_moves, v_moves = u_moves + widen(move) * widen(move), v_moves + moves + moved
    return u_moves, v_moves


@inlined
def _update_row(row: _Row, s: _Scalars, channels: int, volume: bool, width: int) -> Any:
    for channel in range(channels):
        store(row.chunk_flux + channel * row.flux_plane, LANES, spread(s.tau, 0))
    tail = (width - 1) // LANES * LANES
    u_moves = v_moves = widen(spread(s.tau, 0))
    for j in range(0, tail, LANES):
        moves = _update_chunk(row, s, channels, volume, j, LANES, LANES)
        u_moves, v_moves = u_moves + moves[0], v_moves + moves[1]
    moves = _update_chunk(row, s, channels, volume, tail, width - tail, width - tail - 1)
    return total(u_moves + moves[0]), total(v_moves + moves[1])


@kernel
def _sweep(
    hessians: _Hessians,
    u: np.ndarray,
    v: np.ndarray,
    taus: np.ndarray,
    sigmas: np.ndarray,
    relaxation: np.ndarray,
    moves: np.ndarray,
    samples: np.ndarray,
    flux: np.ndarray,
) -> None:
    """Run one iteration for each relaxation, and add the squared moves of u and v to `moves`.

    For each channel, `flux` has room for one slice and two more rows. Every flux is zero at the
    end of its axis, which leaves the buffer ready for the next pass.
    """
    _, channels, slices, rows, width = u.shape
    directions, pitch, plane = v.shape[2], flux.shape[2], slices * rows * width
    real, inverse = u.dtype.type, hessians.inverse_spacing
    for index in range(len(samples) * len(relaxation)):
        sample, k = samples[index // len(relaxation)], index % len(relaxation)
        tau, sigma = taus[sample], sigmas[sample]
        for line in range(slices * rows):
            last_slice, last_row = line >= (slices - 1) * rows, line % rows == rows - 1
            across, down = 0.0 if last_slice else inverse[0], 0.0 if last_row else inverse[1]
            at_u = sample * channels * plane + line * width
            at_v = sample * channels * directions * plane + line * width
            row = _Row(
                address(u) + at_u,
                address(v) + at_v,
                address(hessians.cotangent) + at_u,
                address(hessians.curvature) + at_u,
                address(hessians.normal) + at_v,
                address(hessians.dual_curvature) + (sample * plane + line * width),
                address(flux) + line % rows * pitch,
                address(flux) + rows * pitch,
                address(flux) + (rows + 1) * pitch,
                (rows + 2) * pitch,
                plane,
                0 if last_slice else rows * width,
                0 if last_row else width,
            )
            scalars = _Scalars(
                real(tau),
                real(sigma),
                (real(tau * across), real(tau * down), real(tau * inverse[2])),
                (real(sigma * across), real(sigma * down), real(sigma * inverse[2])),
                real(relaxation[k]),
            )
            if channels == 1 and directions == 2 and relaxation[k]:
                _update_row(row, scalars, 1, False, width)  # Its branches and sums compile away.
            else:
                u_moves, v_moves = _update_row(row, scalars, channels, directions == 3, width)
                moves[sample, 0] += u_moves
                moves[sample, 1] += v_moves
