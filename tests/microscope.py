"""A stand-in for a widefield microscope."""

import numpy as np
from scipy import ndimage, signal


def cone(shape, waist=0.9, spread=0.9):
    """A Gaussian that widens away from its focus, with as much light in every slice."""
    z, y, x = np.ix_(*(np.arange(n) - n // 2 for n in shape))
    variance = waist**2 + (spread * z) ** 2
    light = np.exp(-(x**2 + y**2) / (2 * variance)) / variance
    return light / light.sum()


def beads(shape, psf, photons=2000):
    """Return the truth and its counts. The specimen goes on past the edge; the PSF is odd."""
    rng = np.random.default_rng(0)
    whole = np.add(shape, psf.shape) - 1
    scene = photons * (ndimage.distance_transform_edt(rng.random(whole) > 1e-3) < 2.1)
    counts = rng.poisson(signal.fftconvolve(scene, psf, "valid").clip(min=0))
    return scene[
        tuple(slice(w // 2, w // 2 + n) for n, w in zip(shape, psf.shape, strict=True))
    ], counts


def error(image, truth):
    """Relative, after the best factor."""
    x, y = np.ravel(image).astype(float), np.ravel(truth).astype(float)
    return np.linalg.norm(x * (x @ y) / (x @ x) - y) / np.linalg.norm(y)
