"""The margin that `--boundary unknown` solves for, beyond the edge of the image.

All that the blur mixes in makes the exact margin. With a kernel as large as the volume that is
seven times the volume, and the data says so little of it that the solve takes thousands of
iterations. A thin margin serves as well: it comes to hold whatever sheds the same light.
"""

import math
from typing import NamedTuple

import numpy as np
import torch

from torchpdhg._images.restoration.cpu.butterflies import next_smooth
from torchpdhg.operators._blur_metric import is_wide
from torchpdhg.operators._measured_kernel import marginal

# The margin is exact if the image then grows at most so many times, or to so many pixels.
_MOST_GROWTH, _FEW_PIXELS = 3, 2**15
# A thin one holds these shares of the kernel's light and of its power, and at least so many pixels.
# With half of that, the far side's haze shows in a thick sample; with twice, the solve is slow.
_LIGHT, _POWER, _THINNEST = 0.5, 0.95, 4
_MOST_MIRRORING = 2  # the growth of the FFT that a mirror beyond the margin may cost


class Margins(NamedTuple):
    widths: list[tuple[int, int]]  # before and after, along each of the kernel's axes
    boundary: str  # how the scene goes on beyond them


def choose_margins(kernel: np.ndarray, size: tuple[int, ...], is_bounded: bool) -> Margins:
    """`size` is that of the image, along the kernel's axes."""
    pixels, exact = math.prod(size), [width // 2 for width in kernel.shape]
    extended = math.prod(n + 2 * margin for n, margin in zip(size, exact, strict=True))
    is_hazy = kernel.ndim == 3 and is_wide(torch.from_numpy(kernel))
    if extended <= _FEW_PIXELS or (extended <= _MOST_GROWTH * pixels and not is_hazy):
        return Margins([(margin, margin) for margin in exact], "reflect")

    light, power = _reach(kernel.clip(min=0), _LIGHT), _reach(np.square(kernel), _POWER)
    thin = np.minimum(np.maximum(light, power).clip(min=_THINNEST), exact)
    grid = [next_smooth(n + 2 * int(margin)) for n, margin in zip(size, thin, strict=True)]
    widths = [((g - n) // 2, (g - n + 1) // 2) for g, n in zip(grid, size, strict=True)]
    mirrored = math.prod(g + min(width, g) - 1 for g, width in zip(grid, kernel.shape, strict=True))
    # A margin cancels the light that wraps round by going negative, which bounds may forbid.
    wraps = mirrored > _MOST_MIRRORING * math.prod(grid) and not is_bounded
    return Margins(widths, "circular" if wraps else "reflect")


def _reach(mass: np.ndarray, share: float) -> list[int]:
    """Return how far from the centre this share lies, along each axis."""
    found = []
    for axis, width in enumerate(mass.shape):
        within = np.bincount(np.abs(np.arange(width) - width // 2), marginal(mass, axis)).cumsum()
        found.append(int(np.searchsorted(within, share * within[-1])))
    return found
