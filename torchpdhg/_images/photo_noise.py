"""Measures the noise in a colour photograph, in opponent channels.

A camera's noise is correlated between pixels, and compression removes the finest of it. So it is
measured at low frequencies, in blocks, where the difficulty is to tell it from the scene:

- Within a block, a scene's chrominance mostly follows its luminance. What does not is noise.
- Luminance has about as much noise as that or less, and no more than its quiet blocks show.
- A scene's power goes on rising towards the lowest frequencies, while that of noise levels off.
"""

import math
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from torchpdhg._images.noise import cosine_basis
from torchpdhg._images.opponent import to_rgb

# The best weight over the noise level. Chrominance has less detail to lose.
WEIGHTS = np.array([0.65, 0.95, 0.95])
_SIDE, _GRID = 16, 8  # of a block, and of JPEG's, on which the blocks lie
_MOST_BLOCKS, _FEWEST_BLOCKS = 2048, 32  # More would cost time, and change the level by little.
_MOST_CLIPPED, _SPOT_CHECK = 0.1, 5  # of every fifth pixel of a block, since clipping hides noise
_GROUP = 8  # blocks in one product
# Noise leaves few neighbours equal, and strong noise hardly any. More make a block part of a
# border, a drawing or a text. In a rough one, neighbours differ by this share of the range.
_MOST_EQUAL, _MOST_EQUAL_IF_ROUGH, _ROUGH = 0.7, 0.15, 0.03
# Bands of the sum of a coefficient's two indices.
_LOWEST, _LOW, _MIDDLE, _HIGH = (1, 3), (1, 4), (6, 10), (20, 30)
_QUIET, _QUIETEST = 0.25, 0.05  # shares of the blocks
# These three were fitted to cameras, JPEG, white and correlated noise, and clean pictures.
_LOW_OVER_MIDDLE, _DOUBT, _SURELY_NOISE = 1.5, 0.75, 0.6


def photo_noise(picture: np.ndarray, known: np.ndarray) -> np.ndarray | None:
    """Return the level of white noise that stands for each channel's, or None if it is too small.

    The picture has shape (3, H, W), and `known` marks its pixels that have data.
    """
    if (blocks := _known_blocks(picture, known)) is None:
        return None
    if (blocks := _with_noise(blocks)).shape[1] < _FEWEST_BLOCKS:
        return np.zeros(3)

    def luminance(band: tuple[int, int], share: float) -> float:
        return math.sqrt(np.quantile(np.square(_cosines(blocks[0], band)).mean(-1), share))

    chrominance = _unexplained(_cosines(blocks, _LOWEST))
    middle, low = luminance(_MIDDLE, _QUIET), luminance(_LOW, _QUIETEST)
    flatness = (middle / low) ** _DOUBT if middle < low else 1.0
    level = _LOW_OVER_MIDDLE * middle * flatness
    if chrominance.any():  # A grey picture says nothing there.
        level = min(level, math.sqrt(np.square(chrominance).mean()))
    level = max(level, _SURELY_NOISE * luminance(_HIGH, _QUIET))
    return np.array([level, *chrominance * flatness])


def _cosines(blocks: np.ndarray, band: tuple[int, int]) -> np.ndarray:
    """Return each block's orthonormal cosine coefficients within a band."""
    # A large product would start BLAS's threads, which would go on spinning through the solve.
    *leading, count, pixels = blocks.shape
    groups = blocks[..., : count - count % _GROUP, :].reshape(*leading, -1, _GROUP, pixels)
    cosines = groups @ _waves(band).astype(blocks.dtype, "C")
    return cosines.reshape(*leading, -1, cosines.shape[-1]).astype(float)


@cache
def _waves(band: tuple[int, int]) -> np.ndarray:
    basis, order = cosine_basis(_SIDE), np.indices((_SIDE, _SIDE)).sum(0).ravel()
    return np.kron(basis, basis)[(order >= band[0]) & (order <= band[1])].T


def _unexplained(cosines: np.ndarray) -> np.ndarray:
    """Return the typical size of each chrominance, less its best multiple of the luminance."""
    luminance, chrominance = cosines[0], cosines[1:]
    power = np.square(luminance).sum(-1)
    slopes = (chrominance * luminance).sum(-1) / np.where(power > 0, power, 1.0)
    rest = np.square(chrominance - slopes[..., None] * luminance).sum(-1)
    return np.sqrt(np.median(rest, axis=-1) / (luminance.shape[-1] - 1))


def _known_blocks(picture: np.ndarray, known: np.ndarray) -> np.ndarray | None:
    """Return a sample of the blocks with data, of shape (3, blocks, pixels)."""
    if min(known.shape) < _SIDE:
        return None
    views = [
        sliding_window_view(planes, (_SIDE, _SIDE), (1, 2))[:, ::_GRID, ::_GRID]
        for planes in (picture, known[None])
    ]
    # A regular choice would keep to one phase of JPEG's coarser grid for chrominance.
    count = math.prod(grid := views[0].shape[1:3])
    chosen = np.random.default_rng(0).choice(count, min(count, _MOST_BLOCKS), replace=False)
    rows, columns = np.unravel_index(np.sort(chosen), grid)
    has_data = views[1][0, rows, columns].all((1, 2))
    if has_data.sum() < _FEWEST_BLOCKS:
        return None
    return views[0][:, rows[has_data], columns[has_data]].reshape(3, -1, _SIDE**2)


def _with_noise(blocks: np.ndarray) -> np.ndarray:
    """Leave out the blocks that are painted, and if enough are left, those that are clipped."""
    rgb = to_rgb(blocks[..., ::_SPOT_CHECK], 0)
    black, white = rgb.min(), rgb.max()
    margin = 1e-5 * (white - black)  # for the rounding of the two rotations
    is_clipped = ((rgb <= black + margin) | (rgb >= white - margin)).any(0).mean(1) > _MOST_CLIPPED
    steps = np.abs(np.diff(blocks[0]))
    equal, is_rough = (steps == 0).mean(1), steps.mean(1) > _ROUGH * (white - black)
    is_painted = equal > np.where(is_rough, _MOST_EQUAL_IF_ROUGH, _MOST_EQUAL)
    is_sound = ~(is_clipped | is_painted)
    blocks = blocks[:, is_sound if is_sound.sum() >= _FEWEST_BLOCKS else ~is_painted]
    return blocks - blocks[..., :1]  # In float32, the rounding of an offset would pass for noise.
