"""Integers in a file that stand for real values, as in NIfTI, FITS and DICOM."""

from dataclasses import dataclass

import numpy as np

from torchpdhg.io._nodata import as_marker, avoid_marker

_FLOAT32_LEVELS = 2**20  # how far from zero float32 still tells levels apart, with room to spare


@dataclass(frozen=True)
class Scaling:
    """value = slope * stored + intercept, where `stored` has `dtype` and `blank` means NaN."""

    dtype: np.dtype
    slope: float = 1.0
    intercept: float = 0.0
    blank: int | None = None

    @property
    def limits(self) -> tuple[float, float]:
        """The least and the greatest value that can be stored."""
        ends = np.iinfo(self.dtype).min, np.iinfo(self.dtype).max
        low, high = sorted(self.slope * end + self.intercept for end in ends)
        return low, high

    def values(self, stored: np.ndarray) -> np.ndarray:
        values = np.multiply(stored, self.slope, dtype=np.float64)
        values += self.intercept
        if self.blank is not None:
            values[stored == self.blank] = np.nan
        single = stored.itemsize <= 2 and abs(self.intercept / self.slope) < _FLOAT32_LEVELS
        return values.astype(np.float32) if single else values

    def stored(self, values: np.ndarray) -> np.ndarray:
        """The nearest levels, clipped to the type's range."""
        levels = np.subtract(values, self.intercept, dtype=np.float64)
        levels /= self.slope
        missing, limits = np.isnan(levels), np.iinfo(self.dtype)
        levels[missing] = 0
        # As a float, the greatest 64-bit integer would round up and overflow.
        top = limits.max if limits.bits < 64 else np.nextafter(float(limits.max), 0)
        stored = np.rint(levels, out=levels).clip(limits.min, top, out=levels).astype(self.dtype)
        if (blank := as_marker(self.blank, self.dtype)) is not None:
            stored = avoid_marker(stored, self.blank)
            stored[missing] = blank
        return stored


def unscale(pixels: np.ndarray, scaling: Scaling | None) -> tuple[np.ndarray, Scaling | None]:
    """Return the integers and their scaling if they give these very pixels, and else the pixels."""
    if scaling is not None and pixels.dtype.kind == "f":
        stored = scaling.stored(pixels)
        if np.array_equal(scaling.values(stored), pixels, equal_nan=True):
            return stored, scaling
    return pixels, None
