"""An image that is read a few slices at a time."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchpdhg._mapped import fetch, take
from torchpdhg._tensors import Shape


@dataclass(frozen=True)
class Volume:
    """Pixels of any type, usually mapped from a file, with the axes (*batch, [channel], *spatial).

    What is read from it has the axes (sample, channel, slice, rest of the slice).
    """

    pixels: np.ndarray
    batch_shape: Shape
    spatial_dims: int
    mask: np.ndarray | None = None  # fidelity weights, shaped like `pixels`
    nan_is_missing: bool = False
    mask_scale: int = 1  # the value in `mask` that stands for a weight of one

    def __post_init__(self) -> None:
        if self.pixels.dtype.kind not in "biuf":
            raise TypeError(f"the image must hold real numbers, not {self.pixels.dtype}")
        if self.mask is not None and self.mask.dtype.kind not in "biuf":
            raise TypeError(f"mask must be boolean or hold real weights, not {self.mask.dtype}")

    @property
    def slices(self) -> int:
        return self.pixels.shape[-self.spatial_dims]

    @property
    def flat_shape(self) -> tuple[int, int, int, int]:
        samples = math.prod(self.batch_shape)
        channels = math.prod(self.pixels.shape[: -self.spatial_dims]) // samples
        return (
            samples,
            channels,
            self.slices,
            self.pixels.size // (samples * channels * self.slices),
        )

    def between(self, array: Any, low: int, high: int) -> Any:
        """View the slices [low, high) of an array or tensor that ends in the spatial axes."""
        return array[(..., slice(low, high), *[slice(None)] * (self.spatial_dims - 1))]

    def read(self, low: int, high: int, dtype: Any) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the values of some slices, and their weights unless all are one."""
        samples, channels, _, area = self.flat_shape
        values = fetch(self.between(self.pixels, low, high), dtype)
        values = values.reshape(samples, channels, high - low, area)
        if self.pixels.dtype.name in ("uint8", "uint16"):
            values /= np.iinfo(self.pixels.dtype).max
        mask = None if self.mask is None else fetch(self.between(self.mask, low, high), dtype)
        return values, self._weights(values, mask)

    def weights_at(self, sample: int, indices: np.ndarray) -> np.ndarray:
        at = np.unravel_index(sample, self.batch_shape)
        mask = None if self.mask is None else take(self.mask[at], indices).astype(float)
        weights = self._weights(take(self.pixels[at], indices).astype(float), mask)
        return np.ones(len(indices)) if weights is None else weights

    def _weights(self, values: np.ndarray, mask: np.ndarray | None) -> np.ndarray | None:
        if mask is not None:
            mask = mask.reshape(values.shape)
            mask /= self.mask_scale  # It is a copy.
        if not (self.nan_is_missing and values.size and np.isnan(values.min())):
            return mask
        present = ~np.isnan(values)
        return present.astype(values.dtype) if mask is None else mask * present


def localise(
    indices: np.ndarray, slices: int, area: int, held: range
) -> tuple[np.ndarray, np.ndarray]:
    """Return which flat indices fall in the slices `held`, and where in an array of just those."""
    plane, within = np.divmod(indices, slices * area)
    within = within - held.start * area
    inside = (within >= 0) & (within < len(held) * area)
    return inside, (plane * len(held) * area + within)[inside]
