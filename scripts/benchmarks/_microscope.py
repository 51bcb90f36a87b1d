"""A simulated widefield microscope, and specimens that go on past its field of view."""

import numpy as np
from scipy import fft, ndimage, signal

Shape = tuple[int, ...]

# In micrometres: a water objective of aperture 1.2, green light, and the size of a voxel.
_APERTURE, _INDEX, _WAVELENGTH, _SLICE, _PIXEL = 1.2, 1.33, 0.52, 0.3, 0.1
_PUPIL = 256  # samples across


def widefield_psf(shape: Shape) -> np.ndarray:
    """Return the intensity of a defocused pupil's transform, which sums to one."""
    squares = np.add.outer(*[fft.fftfreq(_PUPIL, _PIXEL) ** 2] * 2)
    axial = np.sqrt(((_INDEX / _WAVELENGTH) ** 2 - squares).clip(min=0))
    depths = _SLICE * (np.arange(shape[0]) - shape[0] // 2)[:, None, None]
    pupil = (squares <= (_APERTURE / _WAVELENGTH) ** 2) * np.exp(2j * np.pi * axial * depths)
    light = np.roll(np.abs(fft.ifft2(pupil)) ** 2, (shape[1] // 2, shape[2] // 2), (1, 2))
    return light[:, : shape[1], : shape[2]] / light[:, : shape[1], : shape[2]].sum()


def specimen(kind: str, shape: Shape) -> np.ndarray:
    rng = np.random.default_rng(0)

    def field(*sigma: float) -> np.ndarray:
        smooth = ndimage.gaussian_filter(rng.normal(size=shape), sigma)
        return smooth / smooth.std()

    if kind == "beads":
        return 1.0 * (ndimage.distance_transform_edt(rng.random(shape) > 3e-4, (2, 1, 1)) < 2.6)
    if kind == "fibres":
        return np.exp(-(field(3, 7, 7) ** 2 + field(3, 7, 7) ** 2) / 0.04)
    if kind == "membranes":
        return np.exp(-((field(3, 7, 7) - 1) ** 2) / 0.03)
    return (field(3, 7, 7) > 0.8) * (1 + 0.25 * field(0.7, 1.5, 1.5)).clip(min=0)  # nuclei


def record(kind: str, shape: Shape, psf: np.ndarray, peak: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the truth and its photon counts, whose expected value is at most `peak`."""
    pairs = list(zip(shape, psf.shape, strict=True))
    scene = specimen(kind, tuple(n + width - 1 for n, width in pairs))
    light = signal.fftconvolve(scene, psf, "valid").clip(min=0)
    truth = scene[tuple(slice((width - 1) // 2, (width - 1) // 2 + n) for n, width in pairs)]
    counts = np.random.default_rng(1).poisson(light * (peak / light.max()))
    return np.float32(truth * (peak / light.max())), np.float32(counts)
