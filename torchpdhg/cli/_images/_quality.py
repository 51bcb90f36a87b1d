"""PSNR and SSIM against a reference."""

import math

import numpy as np

from torchpdhg.cli._images._planes import white_of

_WINDOW = 7  # scikit-image's default for SSIM


def quality(reference: np.ndarray, before: np.ndarray, after: np.ndarray) -> dict[str, float]:
    """Measure the result, and the input too if it has the reference's size."""
    measures = dict(zip(("psnr", "ssim"), _compare(reference, after), strict=True))
    if before.shape == reference.shape:
        measures["input_psnr"], measures["input_ssim"] = _compare(reference, before)
    return measures


def _compare(reference: np.ndarray, image: np.ndarray) -> tuple[float, float]:
    """Return the PSNR in dB, and the mean SSIM of the planes, for two arrays (..., H, W, C).

    The peak is the white of an 8-bit or 16-bit reference, and the range of any other.
    """
    from skimage.metrics import structural_similarity

    truth, image = as_floats(reference), as_floats(image)
    known = np.isfinite(truth) & np.isfinite(image)
    if not known.any():
        return math.nan, math.nan
    peak = 1.0 if white_of(reference.dtype) > 1 else float(np.ptp(truth[np.isfinite(truth)])) or 1.0
    error = float(np.square(truth[known] - image[known]).mean())
    psnr = 10 * math.log10(peak**2 / error) if error else math.inf
    window = min(_WINDOW, *((size - 1) | 1 for size in truth.shape[-3:-1]))
    if window < 3 or not known.all():
        return psnr, math.nan
    planes = (np.moveaxis(a, -1, 0).reshape(-1, *a.shape[-3:-1]) for a in (truth, image))
    return psnr, float(
        structural_similarity(*planes, win_size=window, data_range=peak, channel_axis=0)
    )


def as_floats(pixels: np.ndarray) -> np.ndarray:
    """In a solver's units, and NaN where an array is masked."""
    return np.ma.filled(pixels.astype(float), np.nan) / white_of(pixels.dtype)
