"""Restoration stated independently: matrices from SciPy, torch and scikit-image, and Clarabel."""

import math
import warnings
from functools import partial
from itertools import combinations, product

import cvxpy as cp
import numpy as np
import pywt
import torch
from scipy import ndimage, sparse
from skimage import transform

from tests.reference import difference_matrices, minimum

_MODES = {"reflect": "reflect", "replicate": "nearest", "circular": "wrap", "zeros": "constant"}


def _accurate_minimum(objective, constraints):
    """Clarabel's default accuracy is not enough on exponential cones."""
    problem = cp.Problem(cp.Minimize(objective), constraints)
    problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9)
    assert problem.status == cp.OPTIMAL
    return problem.value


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


def nonuniform_fourier(coordinates, shape, coils=1, complex_image=False):
    """The direct sum."""
    pixels = np.indices(shape).reshape(len(shape), -1).T - np.array(shape) // 2
    waves = np.exp(-2j * np.pi * (coordinates / shape) @ pixels.T) / math.sqrt(len(pixels))

    def measure(x):
        x = coils * (x[0] + 1j * x[1] if complex_image else x)
        k = np.inner(x.reshape(-1, len(pixels)), waves)
        return np.stack([k.real, k.imag], axis=-1)

    return matrix_of(measure, (2,) * complex_image + shape)


def wavelet_coefficients(x, name, levels):
    """Those of PyWavelets, each in place of a sample. An odd last sample is left as it is."""
    x = np.array(x)
    for axis in range(x.ndim):
        lines = np.moveaxis(x, axis, 0)[: x.shape[axis] // 2 * 2]
        if len(lines):
            lines[::2], lines[1::2] = pywt.dwt(lines, name, "periodization", axis=0)
    if levels > 1:
        low = (slice(None, None, 2),) * x.ndim
        x[low] = wavelet_coefficients(x[low], name, levels - 1)
    return x


def wavelet(shape, name, levels):
    return matrix_of(lambda x: wavelet_coefficients(x, name, levels), shape)


def radon(shape, theta, circle=True):
    with warnings.catch_warnings(action="ignore"):  # of pixels outside the circle
        return matrix_of(lambda x: transform.radon(x, theta, circle), shape)


def rays(shape, theta, center, detectors, distance=None, spacing=1.0):
    """Sample with SciPy: parallel rays at unit steps, or a fan in each row or column (Joseph)."""
    side, axis, rows = min(shape), np.array(shape) // 2, []
    for t, angle in product((np.arange(detectors) - center) * spacing, np.radians(theta)):
        along, across = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        point, step, counts = axis + t * across, along, np.arange(side) - side // 2
        if distance is not None:
            step = point - (axis - distance * along)
            major = np.abs(step).argmax()
            step, counts = step / step[major], np.arange(shape[major]) - point[major]
        rows.append((point[:, None] + step[:, None] * counts, np.linalg.norm(step)))
    sample = partial(ndimage.map_coordinates, order=1, mode="grid-constant")
    return matrix_of(lambda x: [length * sample(x, at).sum() for at, length in rows], shape)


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


def restoration_optimum(
    K, data, weight, shape, fidelity="l2", regularizer="tv", bounds=(None, None)
):
    """The least objective, with the default deltas. `data` has a row for each coupled channel."""
    data = np.asarray(data, float).reshape(-1, len(K))
    size, planes = math.prod(shape), 1 + len(shape) * (regularizer == "tgv")
    x = cp.Variable((len(data), planes * size))
    image = x[:, :size]
    fitted = image @ sparse.csr_array(K).T
    misfit = {
        "l2": lambda: cp.square(fitted - data) / 2,
        "l1": lambda: cp.abs(fitted - data),
        "huber": lambda: cp.huber(fitted - data, 0.05) / 0.1,
        "poisson": lambda: cp.kl_div(data, fitted),
    }[fidelity]()

    def norms(matrices):
        return cp.norm(cp.vstack([x @ D.T for D in matrices]), 2, axis=0)

    D = difference_matrices(shape)
    penalty = {
        "tv": lambda: norms(D),
        "anisotropic_tv": lambda: sum(norms([one]) for one in D),
        "huber_tv": lambda: cp.huber(norms(D), 0.01) / 0.02,
        "tgv": lambda: sum(map(norms, second_order(shape))),
    }[regularizer]()
    limits = [image >= bounds[0]] if bounds[0] is not None else []
    limits += [image <= bounds[1]] if bounds[1] is not None else []
    objective = cp.sum(misfit) + cp.sum(cp.multiply(np.ravel(weight), penalty))
    return (_accurate_minimum if fidelity == "poisson" else minimum)(objective, limits)


def complex_optimum(K, data, weight, shape):
    """The least ½‖Kx − data‖² + weight·TV(x), where x holds a real and an imaginary part."""
    x = cp.Variable((2, math.prod(shape)))
    norms = cp.norm(cp.vstack([x @ D.T for D in difference_matrices(shape)]), 2, axis=0)
    return minimum(cp.sum_squares(K @ x.flatten("C") - data.ravel()) / 2 + weight * cp.sum(norms))
