"""One pass over a volume, shared among the ranks, for all that the solver must know of it."""

import hashlib
import zlib
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from torchpdhg._images.contrast import SAMPLES, Contrast, contrast_of, stencils
from torchpdhg._images.slabs.partition import chunk_for, pieces, slab_of
from torchpdhg._images.slabs.volume import Volume, localise
from torchpdhg._mapped import fetch
from torchpdhg._ranks import Ranks

# The pixels sampled in all images together, which bounds the memory, and the least in each.
_ALL_SAMPLES, _FEWEST_SAMPLES = 2**16, 64


class Statistics(NamedTuple):
    """The same on every rank. Arrays have one entry per sample, and leave out masked pixels."""

    lowest: np.ndarray
    highest: np.ndarray
    contrast: Contrast
    fill: np.ndarray  # for the pixels that are masked
    mean_weight: np.ndarray
    holes: np.ndarray
    masked: bool
    digest: str  # of the values and weights, whatever the number of ranks


def with_mask_scale(volume: Volume, ranks: Ranks, budget: int | None) -> Volume:
    """Take a uint8 mask as `denoise` does: 255 stands for one, unless it holds only 0 and 1."""
    if volume.mask is None or volume.mask.dtype != np.uint8:
        return volume
    own = _own_pieces(volume, ranks, budget)
    with ranks.together():
        is_picture = any(fetch(volume.between(volume.mask, *piece)).max() > 1 for piece in own)
    return replace(volume, mask_scale=255) if ranks.max([int(is_picture)])[0] else volume


def collect_statistics(volume: Volume, ranks: Ranks, budget: int | None) -> Statistics:
    samples, channels, slices, area = volume.flat_shape
    size, dtype = channels * slices * area, np.result_type(volume.pixels.dtype, np.float32)
    count = min(max(_ALL_SAMPLES // samples, _FEWEST_SAMPLES), SAMPLES)
    probes = stencils(size, volume.pixels.shape[-volume.spatial_dims :], count)
    probed = np.zeros((samples, *probes.shape), dtype)
    extremes, totals = np.full((2, samples), -np.inf), np.zeros((2, samples))
    checksums = np.zeros(slices, np.int64)

    with ranks.together():
        for low, high in _own_pieces(volume, ranks, budget):
            values, weights = volume.read(low, high, dtype)
            _check(values, weights, volume.nan_is_missing)
            if weights is not None:
                values[weights == 0] = np.nan
                totals += (weights - 1).sum((1, 2, 3), float), (weights == 0).sum((1, 2, 3))
            rows = values.reshape(samples, -1)
            extremes = np.fmax(extremes, (-np.fmin.reduce(rows, 1), np.fmax.reduce(rows, 1)))
            inside, local = localise(probes, slices, area, range(low, high))
            probed[:, inside] = rows[:, local]
            # NaN already marks the missing pixels, so only a mask adds anything.
            hashed = [values] if volume.mask is None or weights is None else [values, weights]
            for array in hashed:
                for index in range(low, high):
                    block = np.ascontiguousarray(array[:, :, index - low])
                    checksums[index] = zlib.crc32(block.data, int(checksums[index]))

    extremes, totals = ranks.max(extremes), ranks.sum(totals)
    ranks.sum_(torch.from_numpy(probed))
    lowest, highest = np.where(np.isfinite(extremes), extremes, 0.0) * [[-1], [1]]
    fill = np.array([_middle(*pair) for pair in zip(probed[:, 0], lowest, strict=True)], float)
    # A few samples at a time: for a stack of small images, the probes are as large as the stack.
    contrasts = [
        contrast_of(np.where(np.isnan(probed[a:b]), fill[a:b, None, None], probed[a:b]))
        for a, b in pieces(range(samples), _ALL_SAMPLES // count)
    ]
    return Statistics(
        lowest,
        highest,
        Contrast(*map(np.concatenate, zip(*contrasts, strict=True))),
        fill,
        1 + totals[0] / size,
        totals[1] / size,
        masked=volume.mask is not None or bool(totals[1].any()),
        digest=hashlib.sha256(ranks.sum(checksums).astype("<i8").data).hexdigest(),
    )


def _own_pieces(volume: Volume, ranks: Ranks, budget: int | None) -> list[tuple[int, int]]:
    """Cut this rank's slab into runs of slices that are small enough to read as float64."""
    thickness = chunk_for(8 * volume.pixels.size // volume.slices, budget)
    return pieces(slab_of(ranks.index, ranks.count, volume.slices), thickness)


def _check(values: np.ndarray, weights: np.ndarray | None, nan_is_missing: bool) -> None:
    if weights is not None and not 0 <= weights.min() <= weights.max() < np.inf:
        raise ValueError("mask holds negative, NaN or infinite values; weights are zero or more")
    if not np.isfinite(values).all(where=True if weights is None else weights > 0):
        if nan_is_missing:
            raise ValueError("the image holds infinite pixels; make them NaN, which means no data")
        raise ValueError("the image holds NaN or infinite pixels; replace or mask them")


def _middle(values: np.ndarray, default: float) -> float:
    present = np.sort(values[~np.isnan(values)])
    return present[len(present) // 2] if len(present) else default
