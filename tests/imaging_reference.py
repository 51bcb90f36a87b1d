"""The matrices of the imaging operators, made with SciPy, NumPy, torch and scikit-image."""

import math
import warnings
from itertools import combinations

import numpy as np
import torch
from scipy import ndimage, sparse
from skimage import transform

from tests.reference import difference_matrices

_MODES = {"reflect": "reflect", "replicate": "nearest", "circular": "wrap", "zeros": "constant"}


def matrix_of(function, shape):
    basis = np.eye(math.prod(shape)).reshape(-1, *shape)
    return np.stack([np.ravel(function(image)) for image in basis], axis=1)


def convolution(kernel, shape, boundary):
    return matrix_of(lambda x: ndimage.convolve(x, kernel, mode=_MODES[boundary]), shape)


def area(shape, factors):
    return matrix_of(lambda x: transform.downscale_local_mean(x, factors), shape)


def bicubic(shape, factor):
    """Uses torch's filter, far from the edge of a reflected image."""

    def shrink(x):
        padded = torch.from_numpy(np.pad(x, 3 * factor, "symmetric"))[None, None]
        size = [n // factor + 6 for n in shape]
        small = torch.nn.functional.interpolate(padded, size, mode="bicubic", antialias=True)
        return small[0, 0, 3:-3, 3:-3].numpy()

    return matrix_of(shrink, shape)


def fourier(mask, coils=1, centered=True, complex_image=False):
    axes = tuple(range(-mask.ndim, 0))

    def measure(x):
        x = coils * (x[0] + 1j * x[1] if complex_image else x)
        k = np.fft.fftn(np.fft.ifftshift(x, axes) if centered else x, axes=axes, norm="ortho")
        k = mask * (np.fft.fftshift(k, axes) if centered else k)
        return np.stack([k.real, k.imag], axis=-1)

    return matrix_of(measure, (2,) * complex_image + mask.shape)


def radon(shape, theta, circle=True):
    with warnings.catch_warnings(action="ignore"):  # of pixels outside the circle
        return matrix_of(lambda x: transform.radon(x, theta, circle), shape)


def second_order(shape, spacing=None, ratio=2.0):
    """Return the matrices of the entries of Du − v, and of ratio·Ev, which act on (u, v)."""
    D, dims = difference_matrices(shape, spacing), len(shape)

    def on(plane, matrix):
        return sparse.kron(np.eye(1, 1 + dims, plane), matrix, "csr")

    first = [
        on(0, D[k]) - on(1 + k, sparse.diags_array(1.0 * (D[k].diagonal() != 0)))
        for k in range(dims)
    ]
    diagonal = [ratio * on(1 + k, D[k]) for k in range(dims)]
    shear = [
        ratio / math.sqrt(2) * (on(1 + j, D[k]) + on(1 + k, D[j]))
        for j, k in combinations(range(dims), 2)
    ]
    return first, diagonal + shear
