"""States a restoration problem's regulariser as the tables that its kernel reads."""

import math
from itertools import combinations

import numpy as np

from torchpdhg._saddle.restoration import Restoration
from torchpdhg._tensors import NUMPY_DTYPES, Shape
from torchpdhg.backends._cpu.restoration.regulariser import Regulariser

_Term = tuple[int, int, int, float, float]  # source, target, axis, here, ahead


def as_volume(size: Shape) -> Shape:
    return (1,) * (3 - len(size)) + size


def tabulate(structure: Restoration) -> Regulariser:
    parts = structure.parts
    gradient, second_order = parts.gradient, parts.second_order
    dims = gradient.spatial_dims
    channel_shape, size = gradient.in_shape[:-dims], gradient.in_shape[-dims:]
    terms = _terms(gradient.spacing, None if second_order is None else second_order.ratio)
    source, target, axis, here, ahead = map(np.array, zip(*terms, strict=True))
    channels, planes = math.prod(channel_shape), target.max() + 1
    shift = np.arange(channels)[:, None]

    # Planes are in one group if they differ only along the axes of the norm.
    grouped = getattr(parts.norm, "dim", ())
    channel, plane = np.divmod(np.arange(channels * planes), planes)
    if -dims - 2 in grouped:
        channel -= channel % channel_shape[-1]
    if -dims - 1 in grouped:
        plane = dims * (plane >= dims)
    keys = channel * planes + plane
    members = np.argsort(keys, kind="stable")
    leaders, starts = np.unique(keys[members], return_index=True)

    scale, radius_map = structure.radius
    maps = np.empty((0,) * 5, NUMPY_DTYPES[structure.problem.dtype])
    if radius_map is not None:
        maps = radius_map.numpy().reshape(structure.batch.size, channels, *as_volume(size))
    return Regulariser(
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
        getattr(parts.norm, "delta", 0.0),
        bool(planes == 2 == dims and grouped == (-3,)),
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
