"""Robust statistics of images, from a fixed sample of their pixels."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchpdhg._tensors import Shape, gather

SAMPLES = 2048  # enough for percentiles that only set a first step, at any size of image
_TAIL = 0.01  # the share of outliers, at each end, that must not set the scale


class Contrast(NamedTuple):
    """One value per image, none of which a few extreme pixels can move."""

    median: np.ndarray
    floor: np.ndarray  # the 1st percentile
    ceiling: np.ndarray  # the 99th percentile
    roughness: np.ndarray  # the mean length of the gradient, between those two


def measure_contrast(images: Tensor, spatial_shape: Shape) -> Contrast:
    """Describe each row of `images`, which holds the flattened channels of one image."""
    return contrast_of(gather(images, stencils(images.shape[1], spatial_shape)))


def contrast_of(pixels: np.ndarray) -> Contrast:
    """Describe images by their values at `stencils`, one image along the first axis."""
    ordered = np.sort(pixels[:, 0], axis=1)
    tail = int(_TAIL * ordered.shape[1])
    floor, ceiling = ordered[:, tail, None, None], ordered[:, -1 - tail, None, None]
    bulk = np.minimum(np.maximum(pixels, floor), ceiling).astype(float)
    steps = bulk[:, 1:] - bulk[:, :1]
    roughness = np.sqrt((steps * steps).sum(axis=1)).sum(axis=1) / ordered.shape[1]
    median, floor, ceiling = ordered[:, [ordered.shape[1] // 2, tail, -1 - tail]].T.astype(float)
    return Contrast(median, floor, ceiling, roughness)


@lru_cache(maxsize=16)
def stencils(size: int, spatial_shape: Shape, count: int = SAMPLES) -> np.ndarray:
    """Return the flat indices of sampled pixels, and below them of their forward neighbours."""
    pixels = np.arange(min(size, count))
    if size > count:
        # Steps of the golden ratio spread evenly, and never fall in with a pattern in the image.
        pixels = np.sort((pixels * (math.sqrt(5) - 1) / 2 % 1 * size).astype(np.int64))
    rows = [pixels]
    for axis, length in enumerate(spatial_shape):
        stride = math.prod(spatial_shape[axis + 1 :])
        rows.append(np.where(pixels // stride % length < length - 1, pixels + stride, pixels))
    return np.stack(rows)
