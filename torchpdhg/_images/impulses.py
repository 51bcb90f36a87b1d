"""Finds pixels that say nothing about the scene: salt and pepper, and hot or dead pixels."""

import math
from collections.abc import Iterator
from itertools import product

import numpy as np
import torch
from torch import Tensor

from torchpdhg._tensors import to_host
from torchpdhg.operators._stencil import Padding, window

_WINDOW = {1: 25, 2: 5, 3: 3}  # the side of a neighbourhood of about 25 pixels
_RAREST = 5e-4  # At a lower density, extreme values are taken for highlights and shadows.
_ANY_IMAGE_HAS = 3  # so many pixels at its least or greatest value
# A stuck level is sought among so many pixels, within this share of the range from its end, and
# must be so many times as common as any other value there.
_SAMPLES, _END_ZONE, _COMMONER = 8192, 0.3, 10
_DENSITY_SIGMAS = 3.5  # More extreme neighbours than chance gives, by this much, make an area.
# How far an outlier is beyond its neighbours: in their own range, and in the image's typical one.
_LOCAL_RANGES, _TYPICAL_RANGES = 2.0, 3.0


def find_impulses(images: Tensor, dims: int) -> Tensor:
    """Mark the impulses in each image, which is the last `dims` axes of finite floats."""
    axes = tuple(range(-dims, 0))
    lowest, highest = images.amin(axes, keepdim=True), images.amax(axes, keepdim=True)
    pepper, salt = _stuck_level(images, lowest, highest), _stuck_level(images, highest, lowest)
    scattered = _scattered(images == pepper, dims) | _scattered(images == salt, dims)
    found = scattered | _outlying(images, highest - lowest, dims)
    return found & ~found.all(axes, keepdim=True)  # Something must be left to fill from.


def _stuck_level(images: Tensor, end: Tensor, other_end: Tensor) -> Tensor:
    """Return an end of each image's range, or a far more common value that other noise exceeds."""
    rows, levels = images.reshape(end.numel(), -1), to_host(end).flatten()
    reaches = _END_ZONE * to_host((end - other_end).abs()).flatten()
    for index, sample in enumerate(to_host(rows[:, :: rows.shape[1] // _SAMPLES | 1])):
        near = sample[np.abs(sample - levels[index]) <= reaches[index]]
        values, counts = np.unique(near, return_counts=True)
        if len(counts) > 1 and counts.max() > _COMMONER * np.sort(counts)[-2]:
            levels[index] = values[counts.argmax()]
    return end.new_tensor(levels).reshape(end.shape)


def _scattered(extreme: Tensor, dims: int) -> Tensor:
    """Keep the extreme pixels that are strewn at random, and drop saturated areas."""
    side, axes = _WINDOW[dims], tuple(range(-dims, 0))
    count = Padding([(side // 2,) * 2] * dims, "reflect").apply(extreme.float())
    for axis in axes:
        count = count.unfold(axis, side, 1).sum(-1)
    others, size = count - extreme.float(), side**dims - 1

    def density(among: Tensor) -> Tensor:
        hits = (extreme & among).sum(axes, keepdim=True) - _ANY_IMAGE_HAS
        return hits.clamp(min=0) / among.sum(axes, keepdim=True).clamp(min=1)

    # Noise is as dense where no neighbour is hit as anywhere else. Shapes and highlights are not.
    crowded = density(others <= 0.7 * size)
    share = torch.where(crowded > 0.1, crowded, density(others <= 1))
    limit = share * size + _DENSITY_SIGMAS * (share * (1 - share) * size).sqrt() + 1
    return extreme & (share > _RAREST) & (others <= limit.clamp(max=0.8 * size))


def _outlying(images: Tensor, extent: Tensor, dims: int) -> Tensor:
    """Mark the pixels that are far beyond all of their neighbours, or all but one."""
    top, second, bottom, penultimate = (
        torch.full_like(images, sign * math.inf) for sign in (-1, -1, 1, 1)
    )
    for neighbour in _neighbours(images, dims):
        second, top = second.maximum(top.minimum(neighbour)), top.maximum(neighbour)
        penultimate, bottom = (
            penultimate.minimum(bottom.maximum(neighbour)),
            bottom.minimum(neighbour),
        )
    spread = second - penultimate
    typical = _median(spread.flatten(-dims).nan_to_num(0, 0, 0)).reshape(extent.shape)
    margin = (_LOCAL_RANGES * spread).maximum(_TYPICAL_RANGES * typical).maximum(0.1 * extent)
    return (images > second + margin) | (images < penultimate - margin)


def _median(rows: Tensor) -> Tensor:
    if rows.is_cpu:
        return rows.median(-1).values
    return rows.sort().values[..., (rows.shape[-1] - 1) // 2]  # CUDA's own is not deterministic.


def _neighbours(images: Tensor, dims: int) -> Iterator[Tensor]:
    """Yield the image shifted onto each adjacent pixel, and in a signal two more each way."""
    reach, size = 1 if dims > 1 else 3, images.shape[-dims:]
    padded = images
    for axis, length in enumerate(size, -dims):
        # Mirrored about the edge pixel, which so never is its own neighbour.
        period = max(2 * length - 2, 1)
        index = torch.arange(-reach, length + reach, device=images.device) % period
        padded = padded.index_select(axis, index.minimum(period - index))
    for corner in product(range(2 * reach + 1), repeat=dims):
        if set(corner) != {reach}:
            yield window(padded, corner, size)
