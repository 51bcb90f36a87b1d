"""Estimates the standard deviation of white noise from the noisy data alone."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

_SIDES = {1: (32, 8, 2), 2: (8, 4, 2), 3: (4, 2)}  # of the blocks to try, by dimension
_MOST_BLOCKS, _FEWEST_BLOCKS, _QUIET_SHARE = 16_000, 32, 0.05
_HIGH_BAND, _FEWEST_COEFFICIENTS = 0.7, 4096  # where that band begins, and how much of it to use
_FEWEST_LEVELS = 32  # Fewer are more likely the scene's own.
_OUTER_SHARE = 0.1  # of the measured frequencies
_MEDIAN_SIZE = 0.6745  # the median of |z| for a standard normal z


def noise_in_images(planes: np.ndarray, trusted: np.ndarray) -> float:
    """Measure the high frequencies of the blocks whose low frequencies are the quietest.

    The two bands of white noise are independent, so the choice does not bias the estimate. This
    is the idea of Ponomarenko and others (2007). The arrays have shape (planes, *spatial).
    """
    axes = tuple(range(1, planes.ndim))
    # Clipping hides noise, so saturated pixels are used only if nothing else is left.
    inside = (planes > planes.min(axes, keepdims=True)) & (planes < planes.max(axes, keepdims=True))
    blocks = np.empty(0)
    for usable in trusted & inside, trusted:
        for side in _SIDES[len(axes)]:
            window = tuple(min(side, size) for size in planes.shape[1:])
            blocks = _blocks(planes, window)[_blocks(usable, window).all(axes)]
            if len(blocks) >= _FEWEST_BLOCKS:
                return _quiet_level(blocks)
    return _quiet_level(blocks) if len(blocks) else 0.0


def noise_in_spectrum(values: np.ndarray, measured: np.ndarray, centered: bool) -> float:
    """Measure the outermost samples of k-space, of shape (..., *measured.shape, 2)."""
    frequencies = np.ix_(*map(np.fft.fftfreq, measured.shape))
    radius = np.asarray(sum(np.square(frequency) for frequency in frequencies))
    radius = np.fft.fftshift(radius) if centered else radius
    outer = measured & (radius >= np.quantile(radius[measured], 1 - _OUTER_SHARE))
    return float(np.median(np.abs(values[..., outer, :]))) / _MEDIAN_SIZE


def rounding_noise(values: np.ndarray) -> float:
    """Return the error of rounding to the values' grid, which quiet blocks hide."""
    levels = np.unique(values[:: len(values) // _MOST_BLOCKS + 1])
    return float(np.diff(levels).min()) / math.sqrt(12) if len(levels) >= _FEWEST_LEVELS else 0.0


def _blocks(planes: np.ndarray, window: tuple[int, ...]) -> np.ndarray:
    dims = len(window)
    stride = max(math.ceil((planes.size / _MOST_BLOCKS) ** (1 / dims)), 1)
    views = sliding_window_view(planes, (1, *window))
    return views[(slice(None), *(slice(None, None, stride),) * dims)].reshape(-1, *window)


def _quiet_level(blocks: np.ndarray) -> float:
    from scipy import fft

    window = blocks.shape[1:]
    power = fft.dctn(blocks.astype(float), axes=range(1, blocks.ndim), norm="ortho") ** 2
    order = np.indices(window).sum(0)
    high = order > _HIGH_BAND * order.max()
    if not high.any():
        return 0.0
    texture = power[:, ~high & (order > 0)].sum(1)
    count = max(int(_QUIET_SHARE * len(blocks)), _FEWEST_COEFFICIENTS // high.sum())
    quiet = power[np.argsort(texture, kind="stable")[:count]][:, high]
    return math.sqrt(np.median(quiet)) / _MEDIAN_SIZE
