"""The regulariser's block of an iteration: states it as the table that the sweep reads."""

import math
from collections.abc import Callable
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchpdhg import regularizers
from torchpdhg._core.state import Point, Steps
from torchpdhg._images.kernel_weight import as_kernel_weight
from torchpdhg._images.restoration.certificate import Restoration, TermSums
from torchpdhg._images.restoration.cpu.planes import Stage
from torchpdhg._images.restoration.cpu.sweep import (
    ANY,
    GRADIENT,
    TGV,
    Sweep,
    Table,
    ascend,
    measure,
)
from torchpdhg._numba.simd import padded
from torchpdhg._tensors import NUMPY_DTYPES, Parameter, Shape, aligned_zeros
from torchpdhg.functions._numerics import rounding

_Term = tuple[int, int, int, float, float]  # source, target, axis, here, ahead


class _Norm(NamedTuple):
    """Σ huber(|differences|), over the joint channels and perhaps the directions."""

    isotropic: bool = True
    delta: float = 0.0
    second_order: float | None = None  # TGV's ratio


# Each regulariser that the sweep knows ↦ its parameters.
NORMS: dict[type, Callable[[Any], _Norm]] = {
    regularizers.TV: lambda _: _Norm(),
    regularizers.AnisotropicTV: lambda _: _Norm(isotropic=False),
    regularizers.HuberTV: lambda huber: _Norm(delta=huber.delta),
    regularizers.TGV: lambda tgv: _Norm(second_order=tgv.ratio),
}


class RegularizerBlock:
    """Its stage sets `moved` to carry·x − τAᵀ(2ŷ − y), and its sums add Aᵀy to `moved`."""

    is_fused = True

    def __init__(self, structure: Restoration, moved: Tensor, carry: float) -> None:
        self._structure, self._moved, self._carry = structure, moved, carry
        self._table = _tabulate(structure)

    def stage(self, z: Point, steps: Steps, active: np.ndarray) -> Stage:
        sweep, scale = self._sweep(z, steps, active), self._structure.scales(steps).primal
        gain = -steps.tau[:, None] * _per_plane(scale, sweep.x.shape[1])
        return partial(ascend, self._table, sweep._replace(gain=gain))

    def sums(self, point: Point, steps: Steps, active: np.ndarray) -> TermSums:
        table = np.zeros((len(active), len(TermSums._fields) + 1))
        measure(self._table, self._sweep(point, steps, active), table)
        return TermSums.from_kernel(table, (1 + rounding(point.y)) ** 2)

    def _sweep(self, z: Point, steps: Steps, active: np.ndarray) -> Sweep:
        volume = _as_volume(self._structure.task.grid.spatial_shape)
        x, outputs = z.x.numpy().reshape(len(active), -1, *volume), len(self._table.members)
        y = z.y.numpy().reshape(len(active), -1)
        return Sweep(
            samples=np.flatnonzero(active),
            x=x,
            y=y,
            first=y.shape[1] - outputs * math.prod(volume),
            sigma=steps.sigma,
            dual_scale=_per_plane(self._structure.scales(steps).dual[-1], outputs),
            gain=np.ones(x.shape[:2]),
            out=self._moved.numpy().reshape(x.shape),
            carry=self._carry,
            rows=aligned_zeros((outputs + 1, padded(volume[-1])), x.dtype),
        )


def _per_plane(scale: Parameter, planes: int) -> np.ndarray:
    """Repeat the factors of one channel's planes for all channels."""
    return np.resize(np.asarray(scale, dtype=float), planes)


def _as_volume(size: Shape) -> Shape:
    return (1,) * (3 - len(size)) + size


def _tabulate(structure: Restoration) -> Table:
    grid, (term,) = structure.task.grid, structure.problem.terms
    norm = NORMS[type(term.regularizer)](term.regularizer)
    dims, size = grid.spatial_dims, grid.spatial_shape
    terms = _terms(grid.spacing, norm.second_order)
    source, target, axis, here, ahead = map(np.array, zip(*terms, strict=True))
    channels, planes = math.prod(grid.channel_shape), target.max() + 1
    shift = np.arange(channels)[:, None]

    # Planes are in one group if they differ only along the axes of the norm.
    joint = len(grid.norm_axes) > 1
    channel, plane = np.divmod(np.arange(channels * planes), planes)
    if joint:
        channel -= channel % grid.channel_shape[-1]
    if norm.isotropic:
        plane = dims * (plane >= dims)
    keys = channel * planes + plane
    members = np.argsort(keys, kind="stable")
    leaders, starts = np.unique(keys[members], return_index=True)

    pattern = GRADIENT if norm.second_order is None else TGV
    pattern = pattern if dims == 2 and norm.isotropic and not joint else ANY

    scale, weight_map = as_kernel_weight(term.weight, structure.task.image_shape, structure.problem)
    maps = np.empty((0,) * 5, NUMPY_DTYPES[structure.problem.dtype])
    if weight_map is not None:
        maps = weight_map.numpy().reshape(structure.batch.size, channels, *_as_volume(size))
    return Table(
        (source + shift * (source.max() + 1)).ravel(),
        (target + shift * planes).ravel(),
        np.tile(axis + 3 - dims, channels),
        np.tile(here, channels),
        np.tile(ahead, channels),
        members,
        np.append(starts, len(members)),
        leaders // planes,
        scale,
        maps,
        norm.delta,
        pattern,
    )


def _terms(spacing: tuple[float, ...], ratio: float | None) -> list[_Term]:
    """List the terms of `Gradient` for one channel, or with a `ratio` those of `SecondOrder`."""

    def difference(source: int, target: int, axis: int, factor: float) -> _Term:
        return source, target, axis, -factor / spacing[axis], factor / spacing[axis]

    dims = len(spacing)
    terms = [difference(0, k, k, 1.0) for k in range(dims)]
    if ratio is None:
        return terms
    for k in range(dims):
        terms += [(1 + k, k, k, -1.0, 0.0), difference(1 + k, dims + k, k, ratio)]
    shear = ratio / math.sqrt(2)
    for plane, (j, k) in enumerate(combinations(range(dims), 2), start=2 * dims):
        terms += [difference(1 + j, plane, k, shear), difference(1 + k, plane, j, shear)]
    return terms
