"""Chooses the weight that minimises Stein's unbiased estimate of the error in Kx.

With noise of variance vᵢ, E‖Kx − truth‖² = E‖Kx − data‖² + 2Σ vᵢ·∂(Kx)ᵢ/∂dataᵢ − Σ vᵢ. The sum of
derivatives comes from a second solve on slightly perturbed data (Ramani, Blu and Unser, 2008).
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpdhg._saddle.problem import Problem
from torchpdhg._saddle.restoration import Parts
from torchpdhg._saddle.state import Batch
from torchpdhg._tensors import to_host
from torchpdhg.functions import L1, Huber, Poisson
from torchpdhg.operators import Fourier, Identity, LinearOperator
from torchpdhg.problems._fill import interpolate
from torchpdhg.problems._impulses import find_impulses
from torchpdhg.problems._noise import noise_in_images, noise_in_spectrum
from torchpdhg.solver import solve

_PERTURBATION = 0.1  # of the noise
_FIRST_GUESS, _STRIDE, _MOST_STRIDES = 0.7, math.log(1.8), 8
_ITERATIONS, _ITERATIONS_TO_DENOISE = 100, 60
_LEAST_NOISE = 1e-3  # of the data's spread, since clean data still needs a regulariser


@torch.no_grad()
def choose_weight(
    build: Callable[[Tensor, Any], Problem], data: Tensor
) -> tuple[np.ndarray, np.ndarray]:
    """Return each sample's weight and noise level; `build(data, weight)` makes the problem."""
    problem = build(data, 1.0)
    parts, samples = Parts(problem), Batch(problem._sample_shape)
    fidelity, K = parts.data
    dims = min(parts.gradient.spatial_dims, len(K.out_shape))
    trusted = torch.as_tensor(getattr(fidelity, "weight", 1.0), device=data.device) > 0
    trusted, target = trusted.expand(data.shape), data
    if isinstance(fidelity, L1 | Huber) and not isinstance(K, Fourier):
        # These fidelities are meant to ignore outliers, so the result is not compared with those.
        clean = trusted & ~find_impulses(data, dims)
        target = interpolate(data, clean, dims)
    else:
        clean = trusted

    deviation = _deviation(target, clean, isinstance(fidelity, Poisson), K, samples, dims)
    signs = torch.randint(2, data.shape[len(samples.shape) :], generator=_generator(), device="cpu")
    signs = (2 * signs - 1).to(data) * clean
    probe = signs * deviation
    perturbed = data + _PERTURBATION * probe
    perturbed = perturbed.clamp(min=0) if isinstance(fidelity, Poisson) else perturbed
    iterations = _ITERATIONS_TO_DENOISE if isinstance(K, Identity) and clean.all() else _ITERATIONS

    def predict(values: Tensor, log_weight: np.ndarray) -> Tensor:
        trial = build(values, np.exp(log_weight).reshape(samples.shape))
        # A fixed count keeps the two solves alike, so that their errors cancel.
        return K.apply(parts.image(solve(trial, tol=0, max_iter=iterations, check_every=20).x))

    def risk(log_weight: np.ndarray) -> np.ndarray:
        fitted = predict(data, log_weight)
        response = (predict(perturbed, log_weight) - fitted) / _PERTURBATION
        return to_host(samples.sum((fitted - target).square() * trusted + 2 * probe * response))

    def mean_square(values: Tensor) -> np.ndarray:
        return to_host(samples.sum(values.square())) / (values.numel() / samples.size)

    # A weight about as large as the pull of the noise on a pixel is near the best.
    slope = probe
    if isinstance(fidelity, L1 | Huber):
        slope = signs if isinstance(fidelity, L1) else (probe / fidelity.delta).clamp(-1, 1)
    elif isinstance(fidelity, Poisson):
        slope = probe / samples.spread(np.sqrt(mean_square(data)).clip(min=1e-30), data)
    pull = np.sqrt(mean_square(K.adjoint(slope)))
    weight = np.exp(_descend(risk, np.log(_FIRST_GUESS * np.where(pull > 0, pull, 1.0))))
    return weight.reshape(samples.shape), np.sqrt(mean_square(deviation)).reshape(samples.shape)


def _generator() -> torch.Generator:
    # An unusual seed: users who make test noise with seed 0 would get the same numbers.
    return torch.Generator().manual_seed(0x5EED_F00D)


def _deviation(
    data: Tensor, trusted: Tensor, counts: bool, K: LinearOperator, samples: Batch, dims: int
) -> Tensor:
    """Return the noise's standard deviation at each entry."""
    # The root of Poisson counts has noise of one level, whatever their unit.
    values = to_host(samples.flatten(2 * data.sqrt() if counts else data))
    levels = []
    for sample, usable in zip(values, to_host(samples.flatten(trusted)), strict=True):
        if isinstance(K, Fourier):
            axes, spectrum = range(K.spatial_dims), sample.reshape(-1, *K.mask.shape, 2)
            measured = K.mask.numpy()
            if not K.centered:
                measured = np.fft.fftshift(measured)
                spectrum = np.fft.fftshift(spectrum, [axis + 1 for axis in axes])
            level = noise_in_spectrum(spectrum, measured)
        else:
            shape = (-1, *data.shape[-dims:])
            level = noise_in_images(sample.reshape(shape), usable.reshape(shape))
        levels.append(max(level, _LEAST_NOISE * float(sample.std())))
    return samples.spread(np.array(levels), data) * (
        data.sqrt() if counts else torch.ones_like(data)
    )


def _descend(risk: Callable[[np.ndarray], np.ndarray], start: np.ndarray) -> np.ndarray:
    """Stride downhill until each sample's minimum is bracketed, and fit a parabola there."""
    centre = start
    below, here, above = (risk(centre + k * _STRIDE) for k in (-1, 0, 1))
    for _ in range(_MOST_STRIDES):
        way = np.where(here <= np.minimum(below, above), 0, np.where(below < above, -1, 1))
        if not way.any():
            break
        centre = centre + way * _STRIDE
        beyond = risk(centre + way * _STRIDE)
        values = [(beyond, below, here), (below, here, above), (here, above, beyond)]
        below, here, above = np.choose(way + 1, values)
    with np.errstate(all="ignore"):
        shift = (below - above) / (2 * (below - 2 * here + above))
    return centre + _STRIDE * np.where(np.abs(shift) <= 0.5, shift, 0.0)
