"""A lower bound for denoising with TGV, from neighbouring pixels alone.

The dual has a variable q for the second order, p for the first and z for the fidelity. It is
feasible if p = Eᵀq and z = −Dᵀp, and if all three are within their limits. Taking p and z from the
iterate's q meets the equations, but leaves them too long in places. Shrinking all of q would let
the worst pixel set the price for all. So q is shrunk around those places only, by a share that
fades slowly enough for its slope to add little to p. Shrinking all of it then mends what is left.

The first pass over the slab finds the shares, and the second evaluates the dual. Only the second
enters the proof, which holds for any shares.
"""

import math
from itertools import combinations
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from torchpdhg._images.problem import ImageProblem
from torchpdhg._images.slabs.shrinkage import Shrinkage, shrinkage_bytes
from torchpdhg._images.slabs.slab import Slab
from torchpdhg._images.slabs.tiles import Tile, Tiles
from torchpdhg._tensors import Shape, to_host, widest_dtype
from torchpdhg.functions._numerics import ratio, rounding
from torchpdhg.regularizers._tgv import SecondOrder

# A share's slope adds to p in proportion to TGV's ratio, so a cell of the shares is this many times
# as long. It has at least so many pixels along each axis, since every rank holds all cells.
_CELL_OVER_RATIO, _SMALLEST_CELL = 2.0, 4
_SPARE = 1.2  # A share is this many times what its pixel needs, which leaves room for the slope.


class _Dual(NamedTuple):
    """A point that meets the equations. An excess is a length over its limit."""

    z: Tensor
    z_excess: Tensor
    excess: Tensor  # the largest of each pixel without the margin, as (sample, *spatial)


def workspace_bytes(problem: ImageProblem) -> int:
    """Return what `lower_bound` takes on each rank, however thin its slab."""
    return shrinkage_bytes(problem._batch.size, problem.task.grid.spatial_shape, _cell(problem))


def lower_bound(slab: Slab) -> np.ndarray:
    """Return a bound on each sample's optimum. It is a collective call."""
    batch, grid, ranks = slab.problem._batch, slab.problem.task.grid, slab.ranks
    tiles, shrinkage = Tiles(slab), Shrinkage(batch.size, grid.spatial_shape, _cell(slab.problem))
    for tile in tiles:
        shrinkage.require(tile.own, _SPARE * (_completed(tile, tile.y.clone()).excess - 1))
    shrinkage.smooth(ranks)

    value, worst = np.zeros(batch.size), np.ones(batch.size)
    for tile in tiles:
        y = tile.y.to(widest_dtype(tile.y.device), copy=True)
        kept = 1 - shrinkage.at(tile.outer, y)
        ones = (1,) * (len(grid.channel_shape) + 1)
        dual = _completed(tile, y.mul_(kept.view(*batch.shape, *ones, *kept.shape[1:])))
        # A point that is e times too long is feasible for e times the objective. A pixel's own
        # excess may stand for e in its term, which that lowers, as the fidelity is never negative.
        margin = 1 + rounding(y)
        stretch = (margin * dual.z_excess).clamp(min=1)
        terms = stretch * tile.problem.on_image.conjugate_terms(dual.z / stretch)
        value -= to_host(batch.sum(tile.inner(terms)))
        worst = np.maximum(worst, margin * to_host(dual.excess.flatten(1).amax(1)))
    value, worst = ranks.sum(value), ranks.max(np.nan_to_num(worst, nan=np.inf, posinf=np.inf))
    return np.where(np.isfinite(value), value, 0.0) / worst


def _cell(problem: ImageProblem) -> Shape:
    length, grid = _CELL_OVER_RATIO * cast(SecondOrder, problem.A).ratio, problem.task.grid
    axes = zip(grid.spacing, grid.spatial_shape, strict=True)
    return tuple(max(math.ceil(min(length / step, size)), _SMALLEST_CELL) for step, size in axes)


def _completed(tile: Tile, y: Tensor) -> _Dual:
    """Keep q, which is the later planes of y, and overwrite p."""
    problem, grid = tile.problem, tile.problem.task.grid
    dims, axis, A = grid.spatial_dims, problem.variable.axis, cast(SecondOrder, problem.A)
    p, q = y.tensor_split([dims], axis)
    # Along an axis of one pixel, the field meets only the shear, whose dual must then vanish.
    for plane, pair in enumerate(combinations(grid.spatial_shape, 2), start=dims):
        if 1 in pair:
            q.select(axis, plane).zero_()
    p.zero_()
    p.copy_(A.adjoint(y).narrow(axis, 1, dims))
    # At the end of its axis a field is in no first order term, so its p must vanish. The last
    # entry of q that counts takes that part, and hands it to the p before.
    whole = zip(tile.outer, tile.whole_shape, grid.spacing, strict=True)
    for k, (pixels, length, step) in enumerate(whole):
        if pixels.stop == length > 1:
            last, before = (p.select(axis, k).select(k - dims, end) for end in (-1, -2))
            q.select(axis, k).select(k - dims, -2).sub_(last, alpha=step / A.ratio)
            before.add_(last)
            last.zero_()
    z = grid.gradient.adjoint(p).neg_()
    z_excess = problem.on_image.dual_excess(z)
    squares = (tile.inner(part).square().sum(grid.norm_axes) for part in (p, q))
    longest = ratio(torch.maximum(*squares).sqrt_(), problem.terms[0].weight)
    shape = (problem._batch.size, -1, *map(len, tile.own))
    parts = (part.reshape(shape).amax(1) for part in (longest, tile.inner(z_excess)))
    return _Dual(z, z_excess, torch.maximum(*parts))
