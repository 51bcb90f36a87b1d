"""The ramp filter, as a metric for the solver and for filtered back-projection.

By the Fourier slice theorem, a view's frequency f is the image's at the distance f from zero, in
the view's direction. For an object of diameter L, views within an angle of about 1/(f·L) measure
the same thing there. So AAᵀ is about L times their number: 1/(f·Δθ) where the views are dense, and
L where each stands alone. The metric is one over that.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchpdhg._tensors import from_numpy
from torchpdhg.operators._metric import DualMetric

# Views are counted within this many times that angle. With less, AAᵀ exceeds the count where views
# just begin to overlap, and with more, where they come in tight bunches.
_REACH = 1.5
_LOWEST = 0.3  # The frequency, in cycles per diameter, at which all views measure the same.
# Of the metric's AᵀMA. Usual scans reach 1.25, and the worst of either kind above 1.5. Measuring it
# would take as long as a reconstruction, so the tests do that for many geometries.
_BOUND = 1.7


def ramp_metric(
    radians: np.ndarray, detectors: int, spacing: float, diameter: float, size: tuple[int, ...]
) -> DualMetric:
    """`spacing` is that of the rays, and `diameter` the longest of them, in pixels of the image."""
    frequencies = np.arange(detectors) / (2 * detectors) / spacing
    cycles = np.hypot(frequencies * diameter, _LOWEST)[:, None]
    reach = np.minimum(_REACH / cycles, math.pi)
    views = 1 + (_views_within(radians, reach) - 1) / np.maximum(reach * cycles, 1)
    gains = min(spacing, 1) / diameter / views
    radii = np.hypot(*np.ix_(*(np.arange(length) / (2 * length) for length in size)))
    normal = np.interp(radii, frequencies, gains.mean() / gains.min(1))
    return DualMetric(from_numpy(gains), math.sqrt(_BOUND), -2, True, from_numpy(normal))


def ramp_filtered(sinogram: Tensor, radians: np.ndarray) -> Tensor:
    """Filter (..., detectors, angles), so that the back-projection of parallel rays inverts them.

    Each view goes on at the level of its ends, which spares an object that is wider than the
    detector most of its bright rim.
    """
    rows, length = sinogram.mT, sinogram.shape[-2]
    ends = (end.expand_as(rows) for end in (rows[..., -1:], rows[..., :1]))
    offsets = np.abs(np.fft.fftfreq(3 * length, 1 / (3 * length))).round()
    # Sampling |f| itself would lose the mean, so the filter is stated by its taps (Ram-Lak).
    taps = np.where(offsets > 0, -(offsets % 2) / (math.pi * offsets.clip(1)) ** 2, 0.25)
    gains = from_numpy(np.outer(_shares(radians), np.fft.rfft(taps).real))
    spectrum = torch.fft.rfft(torch.cat([rows, *ends], -1)) * gains.to(rows.dtype).to(rows.device)
    return torch.fft.irfft(spectrum, 3 * length)[..., :length].mT


def _shares(radians: np.ndarray) -> np.ndarray:
    """Return the angle that each view stands for. Those beside a missing wedge do not fill it."""
    directions, view, count = np.unique(
        (radians + 5e-7) % math.pi // 1e-6, return_inverse=True, return_counts=True
    )
    gaps = np.diff(directions * 1e-6, append=directions[0] * 1e-6 + math.pi)
    if len(gaps) > 2:
        gaps = gaps.clip(max=2 * np.sort(gaps)[-2])
    return ((gaps + np.roll(gaps, 1)) / 2 / count)[view]


def _views_within(radians: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Count the views around each, with weights that fall from one to zero at the reach."""
    own = radians % math.pi  # Opposite views measure the same.
    every = np.concatenate([np.sort(own) + turn for turn in (-math.pi, 0, math.pi)])
    sums = np.concatenate([[0], every.cumsum()])

    def hinge(at: np.ndarray) -> np.ndarray:
        """Return Σ max(at − angle, 0), whose second difference is the triangle."""
        below = np.searchsorted(every, at)
        return below * at - sums[below]

    return np.maximum((hinge(own + reach) - 2 * hinge(own) + hinge(own - reach)) / reach, 1)
