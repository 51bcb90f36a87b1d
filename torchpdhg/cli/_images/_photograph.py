"""Tells a colour photograph from a drawing, and from a picture with impulse noise."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

_SIDE, _SMALLEST = 128, 48  # of the middle that is looked at, which bounds the time
_FEWEST_COLOURS = 256  # Drawings and pictures with a palette have no more.
# An impulse is beyond all its neighbours by a share of the range, and by some typical differences.
_OF_RANGE, _OF_TYPICAL = 0.15, 3.0
_MOST_IMPULSES = 0.002  # Highlights and sharp texture pass for up to so many.


def is_photograph_without_impulses(pixels: np.ndarray) -> bool:
    """The pixels have their channels last."""
    if pixels.ndim != 3 or pixels.shape[-1] != 3 or min(pixels.shape[:2]) < _SMALLEST:
        return False
    top, left = (max(length - _SIDE, 0) // 2 for length in pixels.shape[:2])
    middle = pixels[top : top + _SIDE, left : left + _SIDE].astype(np.float32)
    if not np.isfinite(middle).all() or (middle == middle[..., :1]).all():
        return False
    if len(np.unique(middle.reshape(-1, 3).view("V12"))) <= _FEWEST_COLOURS:
        return False
    windows = sliding_window_view(middle, (3, 3), (0, 1)).reshape(-1, 9)
    centre, around = windows[:, 4], np.delete(windows, 4, axis=1)
    beyond = np.maximum(centre - around.max(1), around.min(1) - centre)
    typical = np.median(np.abs(centre - around[:, 0]))
    limit = max(_OF_RANGE * np.ptp(middle), _OF_TYPICAL * typical)
    return bool((beyond > limit).mean() <= _MOST_IMPULSES)
