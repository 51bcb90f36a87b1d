"""The solution of a denoising problem whose weight is so large that nothing is left of the image.

The iteration would need as many steps as the image is wide, many times over, to find it. A constant
c is optimal if some y in the dual ball has Dᵀy = −∂fidelity(c), and a Poisson solve finds the
shortest such y.
"""

import numpy as np


def flat_solution(
    data: np.ndarray, weights: np.ndarray, quadratic: bool, spacing: tuple[float, ...]
) -> tuple[float, np.ndarray]:
    """Return the best constant for one channel, and a y of shape (directions, *data.shape)."""
    from scipy import fft

    if quadratic:
        level = float(np.average(data, weights=weights))
        source = weights * (data - level)
    else:
        order = np.argsort(data, axis=None)
        cumulative = np.cumsum(weights.ravel()[order])
        level = float(data.ravel()[order[np.searchsorted(cumulative, cumulative[-1] / 2)]])
        source, ties = weights * np.sign(data - level), weights * (data == level)
        source -= ties * source.sum() / ties.sum()

    frequencies = np.ix_(*(np.arange(size) / size for size in data.shape))
    pairs = zip(frequencies, spacing, strict=True)
    eigenvalues = np.asarray(sum((2 * np.sin(np.pi / 2 * f) / step) ** 2 for f, step in pairs))
    eigenvalues.flat[0] = np.inf
    potential = fft.idctn(fft.dctn(source) / eigenvalues)
    y = [
        np.diff(potential, axis=axis, append=potential.take([-1], axis)) / step
        for axis, step in enumerate(spacing)
    ]
    return level, np.stack(y)
