"""Small simulated MRI scans."""

import numpy as np
from scipy import ndimage


def coils_and_image(shape, count=6):
    """Return smooth maps of unit length, and an ellipse with a bright spot and a phase."""
    grid = np.stack(np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij"), -1)
    rng = np.random.default_rng(0)
    pulls, turns = rng.normal(size=(2, len(shape), count))
    maps = np.moveaxis(np.exp(0.6 * grid @ pulls + 0.8j * grid @ turns), -1, 0)
    radius, spot = np.linalg.norm(grid, axis=-1), np.linalg.norm(grid - 0.2, axis=-1)
    image = ndimage.gaussian_filter((radius < 0.75) + 0.5 * (spot < 0.3), 0.5)
    return maps / np.linalg.norm(maps, axis=0), image * np.exp(1j * grid[..., 0])


def spectra(images):
    axes = tuple(range(1, images.ndim))
    shifted = np.fft.ifftshift(images, axes)
    return np.fft.fftshift(np.fft.fftn(shifted, axes=axes, norm="ortho"), axes)


def spokes(count, side):
    angles, radii = np.pi * np.arange(count)[:, None] / count, np.arange(-side, side) / 2
    return np.stack([radii * np.cos(angles), radii * np.sin(angles)], -1)
