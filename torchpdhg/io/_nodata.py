"""The value by which a file marks the pixels that hold no data."""

import numpy as np

_FLOAT32_END = 3.4e38


def as_marker(nodata: float | None, dtype: np.dtype) -> np.generic | None:
    """Return `nodata` as a pixel of `dtype`, or None if no pixel can equal it."""
    if nodata is None or np.isnan(nodata):
        return None
    if dtype.kind == "f":
        top = float(np.finfo(dtype).max)
        return dtype.type(nodata if np.isinf(nodata) else min(max(nodata, -top), top))
    limits = np.iinfo(dtype)
    return dtype.type(nodata) if limits.min <= nodata <= limits.max and nodata % 1 == 0 else None


def is_marked(pixels: np.ndarray, nodata: float | None) -> np.ndarray:
    marker = as_marker(nodata, pixels.dtype)
    if marker is None:
        return np.zeros(pixels.shape, bool)
    if _FLOAT32_END <= abs(float(marker.item())) < np.inf:  # It is often written with six digits.
        with np.errstate(over="ignore"):
            return np.isclose(pixels, marker, rtol=1e-5, atol=0)
    return pixels == marker


def avoid_marker(pixels: np.ndarray, nodata: float | None) -> np.ndarray:
    """Move the pixels that happen to equal the marker to the next value, towards the others."""
    marker = as_marker(nodata, pixels.dtype)
    if marker is None or not (hit := pixels == marker).any():
        return pixels
    value = marker.item()
    upwards = np.count_nonzero(pixels > marker) - np.count_nonzero(pixels < marker) or -value or 1
    step: float = 1
    if pixels.dtype.kind == "f":  # GDAL takes floats that are a few roundings apart for equal.
        limits = np.finfo(pixels.dtype)
        step = max(16 * float(limits.eps) * abs(value), float(limits.tiny))
    return np.where(hit, pixels.dtype.type(value + step if upwards > 0 else value - step), pixels)
