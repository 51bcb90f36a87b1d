"""Estimates the noise in a blurred image from the frequencies that the blur has emptied."""

import math

import numpy as np

from torchpdhg._images.noise import white_noise_and_colour

_FADED = 0.5  # The bands under a blur begin where its power is below this.
_OCTAVES, _FEWEST_FREQUENCIES = 40, 30  # how many of them there are, and their least size
_SLOWEST_FALL = 0.85  # of a scene's power, in octaves a band
_STEEP_FALL, _SHELF_BANDS = 3, 6  # over two bands, and how far in to look for it
_MOST_MARGIN = 1.5  # by which noise that falls with frequency is overstated
_LEAST_KNOWN = 0.9  # With more of a blurred picture filled in, the filling would be measured.

_FAINT_SHARE = 0.1  # of the frequencies. More steady the estimate, but take in more of the scene.
_FAINT_GAIN = 0.02  # If they pass more than this, the scene would be measured.


def noise_under_blur(
    planes: np.ndarray, known: np.ndarray, kernel: np.ndarray, least: float
) -> float:
    """Measure as `white_noise` does or, if it is not white, where undoing the blur amplifies it.

    Unknown pixels must have been filled in. The level is `least` or more.
    """
    high, is_coloured = white_noise_and_colour(planes, known)
    white = max(high, least)
    if white == 0 or not is_coloured or (observed := _observed(planes, known)) is None:
        return white
    level = _level_past_blur(observed, kernel)
    # Noise that falls with frequency is stronger yet where the scene hides it, and too small a
    # weight costs far more than too large a one.
    return max(white, level * min(level / white, _MOST_MARGIN))


def unexplained_noise(planes: np.ndarray, known: np.ndarray, kernel: np.ndarray) -> float:
    """Return the level of all that lies where the blur leaves the least, or zero if it leaves much.

    Shot noise grows with the light, so quiet blocks show only that of the dark background. This is
    its mean over the image. It also counts what an inexact kernel cannot explain.
    """
    from scipy import ndimage

    if (observed := _observed(planes, known)) is None:
        return 0.0
    spectrum, response, squares = _spectra(observed, kernel)
    # The taper spreads each frequency over its neighbours.
    response = ndimage.maximum_filter(response, 3, mode="wrap")
    scene = response / squares.clip(min=1e-30)
    faint = scene <= np.quantile(scene, _FAINT_SHARE)
    if response[faint].mean() > _FAINT_GAIN**2 * response.flat[0]:
        return 0.0
    return math.sqrt(np.square(np.abs(spectrum[:, faint])).mean())


def _observed(planes: np.ndarray, known: np.ndarray) -> np.ndarray | None:
    """Cut off the unknown margins. Return None if much of the rest is unknown too."""
    from scipy import ndimage

    if not known.any():
        return None
    (inside,) = ndimage.find_objects(known.view(np.uint8))
    return planes[inside] if known[inside].mean() >= _LEAST_KNOWN else None


def _spectra(planes: np.ndarray, kernel: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the planes' spectra at the scale of white noise, the blur's power, and frequency²."""
    from scipy import fft

    shape, axes = planes.shape[1:], tuple(range(1, planes.ndim))
    taper = math.prod(np.ix_(*map(_tukey_window, shape)))
    taper /= np.linalg.norm(taper)
    spectrum = fft.rfftn((planes - planes.mean(axes, keepdims=True)) * taper, axes=axes)
    kernel = np.array(kernel, ndmin=len(shape))
    middle = tuple(
        slice(max(k - n, 0) // 2, None) for k, n in zip(kernel.shape, shape, strict=True)
    )
    frequencies = np.ix_(*map(fft.fftfreq, shape[:-1]), fft.rfftfreq(shape[-1]))
    squares = np.asarray(sum(map(np.square, frequencies)))
    return spectrum, np.abs(fft.rfftn(kernel[middle], shape)) ** 2, squares


def _tukey_window(size: int) -> np.ndarray:
    """SciPy's takes half a second to import."""
    from_end = np.minimum(np.arange(size), np.arange(size, 0, -1)) / size
    return np.sin(2 * np.pi * from_end.clip(max=0.25)) ** 2 if size > 1 else np.ones(1)


def _level_past_blur(planes: np.ndarray, kernel: np.ndarray) -> float:
    """Measure the noise in the band that the blur has emptied nearest to those that it passes.

    A scene's power falls about as 1/frequency². The bands are octaves of that times the blur's
    power, so a blurred scene halves from each to the next, until the noise takes over.
    """
    spectrum, response, squares = _spectra(planes, kernel)
    faded = response < _FADED * response.flat[0]
    scene = response[faded] / squares[faded]
    if not scene.any():
        return 0.0
    scene = (scene / scene.max()).clip(min=2.0**-_OCTAVES)
    band = (-np.log2(scene)).astype(int)
    sizes = np.bincount(band)
    full = sizes >= _FEWEST_FREQUENCIES
    if not full.any():
        return 0.0
    # A mean of roots, scaled to suit Gaussian noise, overlooks the peaks of a regular pattern.
    roots = np.sqrt(np.abs(spectrum[:, faded]), dtype=float).mean(0) / math.gamma(1.25)
    roots, scene = (np.bincount(band, values)[full] / sizes[full] for values in (roots, scene))
    return math.sqrt(_first_excess(roots**4, scene))


def _first_excess(power: np.ndarray, scene: np.ndarray) -> float:
    """Return the noise's power in the first band past the knee where it exceeds the scene's."""
    # Print and patterns make a shelf in the first bands, and then the power falls steeply again.
    steep = np.flatnonzero((power[:-2] > _STEEP_FALL * power[2:])[:_SHELF_BANDS])
    start = steep.max(initial=0)
    knee = start + np.argmin((power / scene**_SLOWEST_FALL)[start:])
    left = power[knee] * scene[knee:] / scene[knee]
    noise = power[knee:] - left
    return float(next(iter(noise[noise > left]), 0.0))
