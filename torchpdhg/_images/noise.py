"""Estimates the standard deviation of noise from the noisy data alone.

White noise is measured best at high frequencies, where a scene is faintest. But compression,
demosaicking and resampling remove it there, and leave it at the lower ones that decide the weight.
"""

import itertools
import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

_SIDES = {1: (32, 8, 2), 2: (8, 4, 2), 3: (4, 2)}  # of the blocks to try, by dimension
# More blocks cost time. A larger share steadies the estimate, but takes in more texture.
_MOST_BLOCKS, _FEWEST_BLOCKS, _QUIET_SHARE = 16_000, 32, 0.05
# Bands of a block's frequencies.
_LOW, _MIDDLE, _UPPER, _HIGH = (0.1, 0.25), (0.25, 0.5), (0.55, 0.7), (0.7, 1.0)
_FEWEST_COEFFICIENTS = 4096  # of a band, over all the quiet blocks
_SURELY_WHITE, _LIKELY_WHITE = 1.06, 1.25  # the upper band's level over the high one's
_DOUBT = 10  # how much more evenness is asked of grain that is as strong as the whole picture

_FEWEST_LEVELS = 32  # Fewer are more likely the scene's own.
_OUTER_SHARE = 0.1  # of the measured frequencies
_MEDIAN_SIZE = 0.6745  # the median of |z| for a standard normal z


def white_noise(planes: np.ndarray, known: np.ndarray) -> float:
    """Measure the high frequencies of the blocks whose low frequencies are the quietest.

    The two bands of white noise are independent, so the choice does not bias the estimate. This
    is the idea of Ponomarenko and others (2007). The arrays have shape (planes, *spatial).
    """
    return _Blocks(planes, known).high_level()


def noise_in_images(planes: np.ndarray, known: np.ndarray) -> float:
    """Measure as `white_noise` does, or at lower frequencies if the noise is not white."""
    blocks = _Blocks(planes, known)
    high = blocks.high_level()
    if blocks.upper_level() <= _LIKELY_WHITE * high:
        return high
    variance = float(planes.var(dtype=float))
    return max(high, *(blocks.even_level(band, variance) for band in (_LOW, _MIDDLE)))


def white_noise_and_colour(planes: np.ndarray, known: np.ndarray) -> tuple[float, bool]:
    """Measure as `white_noise` does, and say whether the noise may be other than white."""
    blocks = _Blocks(planes, known)
    high = blocks.high_level()
    return high, blocks.upper_level() >= _SURELY_WHITE * high


def noise_in_sinograms(planes: np.ndarray, known: np.ndarray) -> float:
    """Measure as `white_noise` does, or within each view if that finds less.

    Views that are far apart, or out of order, differ by much more than their noise.
    """
    views, usable = (part.swapaxes(-1, -2).reshape(-1, part.shape[-2]) for part in (planes, known))
    levels = white_noise(planes, known), white_noise(views, usable)
    return min(levels) or max(levels)


def noise_in_spectrum(values: np.ndarray, measured: np.ndarray, centered: bool) -> float:
    """Measure the outermost samples of k-space, of shape (..., *measured.shape, 2)."""
    frequencies = np.ix_(*map(np.fft.fftfreq, measured.shape))
    radius = np.asarray(sum(np.square(frequency) for frequency in frequencies))
    return noise_far_out(values, measured, np.fft.fftshift(radius) if centered else radius)


def noise_far_out(values: np.ndarray, measured: np.ndarray, radius: np.ndarray) -> float:
    """As `noise_in_spectrum`, for samples at any distances from the origin."""
    outer = measured & (radius >= np.quantile(radius[measured], 1 - _OUTER_SHARE))
    return float(np.median(np.abs(values[..., outer, :]))) / _MEDIAN_SIZE


def rounding_noise(values: np.ndarray) -> float:
    """Return the error of rounding to the values' grid, which quiet blocks hide."""
    levels = np.unique(values[:: len(values) // _MOST_BLOCKS + 1])
    return float(np.diff(levels).min()) / math.sqrt(12) if len(levels) >= _FEWEST_LEVELS else 0.0


class _Blocks:
    """The squared cosine coefficients of small blocks of known pixels, a block in each column."""

    def __init__(self, planes: np.ndarray, known: np.ndarray) -> None:
        axes = tuple(range(1, planes.ndim))
        # Clipping hides noise, so saturated pixels are used only if nothing else is left.
        low, high = planes.min(axes, keepdims=True), planes.max(axes, keepdims=True)
        inside = known & (planes > low) & (planes < high)
        for usable, side in itertools.product((inside, known), _SIDES[len(axes)]):
            window = tuple(min(side, size) for size in planes.shape[1:])
            chosen = _cut(usable, window).all(0)
            if chosen.sum() >= _FEWEST_BLOCKS:
                break
        blocks = _cut(planes, window).compress(chosen, axis=1)
        blocks -= blocks[0].copy()  # In float32, the rounding of an offset would pass for noise.
        coefficients = _cosine_transform(blocks, window)
        self._power = np.square(coefficients, out=coefficients)
        self._order = np.indices(window).sum(0).ravel()

    def quietest(self, band: tuple[float, float]) -> list[np.ndarray]:
        """Return the band in the blocks that are quietest outside it, and in the next quietest."""
        power, order = self._power, self._order
        within = (order > band[0] * order.max()) & (order <= band[1] * order.max())
        texture = power.sum(0, where=(~within & (order > 0))[:, None])
        count = max(int(_QUIET_SHARE * len(texture)), _FEWEST_COEFFICIENTS // max(within.sum(), 1))
        quiet = power[within].take(_least(texture, 3 * count), axis=1)
        return np.split(quiet.T.astype(float), [count])

    def high_level(self) -> float:
        quiet, _ = self.quietest(_HIGH)
        return math.sqrt(np.median(quiet)) / _MEDIAN_SIZE if quiet.size else 0.0

    def even_level(self, band: tuple[float, float], variance: float) -> float:
        """Noise is the same in every block, so what the next quietest blocks add is texture."""
        quiet, busier = self.quietest(band)
        if not busier.size:
            return 0.0
        power = quiet.mean()
        texture = max(busier.mean() - power, 0) * (1 + _DOUBT * power / variance)
        return math.sqrt(max(power - texture, 0))

    def upper_level(self) -> float:
        """This one is from a mean, since compression rounds most coefficients to zero."""
        quiet, _ = self.quietest(_UPPER)
        return math.sqrt(quiet.mean()) if quiet.size else 0.0


def _cut(planes: np.ndarray, window: tuple[int, ...]) -> np.ndarray:
    """Return evenly spread blocks as columns, so that whole-array work runs along long rows."""
    dims = len(window)
    stride = max(math.ceil((planes.size / _MOST_BLOCKS) ** (1 / dims)), 1)
    views = sliding_window_view(planes, (1, *window))
    views = views[(slice(None), *(slice(None, None, stride),) * dims)]
    return np.moveaxis(views, range(-dims, 0), range(dims)).reshape(math.prod(window), -1)


def cosine_basis(side: int) -> np.ndarray:
    basis = np.cos(np.outer(np.arange(side), np.arange(side) + 0.5) * np.pi / side)
    return basis / np.linalg.norm(basis, axis=1, keepdims=True)


def _cosine_transform(blocks: np.ndarray, window: tuple[int, ...]) -> np.ndarray:
    """On blocks this small, a product with a matrix is several times quicker than an FFT."""
    count = blocks.shape[1]
    for axis, side in enumerate(window):
        shape = math.prod(window[:axis]), side, math.prod(window[axis + 1 :]), count
        source, blocks = blocks.reshape(shape).swapaxes(1, 2), np.empty(shape, blocks.dtype)
        np.matmul(cosine_basis(side).astype(blocks.dtype), source, out=blocks.swapaxes(1, 2))
    return blocks.reshape(math.prod(window), count)


def _least(values: np.ndarray, count: int) -> np.ndarray:
    """Return the first indices of a stable sort, without sorting the rest."""
    limit = np.partition(values, count)[count] if count < len(values) else math.inf
    candidates = np.flatnonzero(values <= limit)
    return candidates[np.argsort(values[candidates], kind="stable")[:count]]
