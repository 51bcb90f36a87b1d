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
from torchpdhg._tensors import tensor_like, to_host
from torchpdhg.functions import L1, Huber, Poisson
from torchpdhg.operators import Fourier, Identity, LinearOperator
from torchpdhg.problems._fill import interpolate
from torchpdhg.problems._impulses import find_impulses
from torchpdhg.problems._noise import noise_in_images, noise_in_spectrum, rounding_noise
from torchpdhg.solver import solve

_PERTURBATION = 0.1  # of the noise
_FIRST_GUESS, _MOST_STRIDES = 0.6, 14
_STRIDE = math.log(1.35)  # The risk is lopsided, so a parabola through wider points would miss.
_ITERATIONS, _QUICK_ITERATIONS = 100, 60
_LEAST_NOISE = 1e-3  # of the data's spread, since clean data still needs a regulariser


@torch.no_grad()
def choose_weight(
    build: Callable[[Tensor, Any], Problem], data: Tensor
) -> tuple[np.ndarray, np.ndarray]:
    """Return each sample's weight and noise level; `build(data, weight)` makes the problem."""
    risk = _Risk(build, data)
    weight = np.exp(_descend(risk, np.log(risk.first_guess())))
    return weight.reshape(risk.samples.shape), risk.noise.reshape(risk.samples.shape)


class _Risk:
    """The estimated error of each sample, as a function of the logarithm of its weight."""

    def __init__(self, build: Callable[[Tensor, Any], Problem], data: Tensor) -> None:
        problem = build(data, 1.0)
        self._build, self._data, self._parts = build, data, Parts(problem)
        self.samples = Batch(problem._sample_shape)
        fidelity, K = self._parts.data
        self._is_robust, counts = isinstance(fidelity, L1 | Huber), isinstance(fidelity, Poisson)
        dims = min(self._parts.gradient.spatial_dims, len(K.out_shape))
        weights = tensor_like(getattr(fidelity, "weight", 1.0), data)
        self._trusted = clean = (weights > 0).expand(data.shape)
        self._target = data
        if self._is_robust and not isinstance(K, Fourier):
            # Such a fidelity is meant to ignore outliers, so the result is not compared with them.
            clean = clean & ~find_impulses(data, dims)
            self._target = interpolate(data, clean, dims)

        deviation = _deviation(self._target, clean, counts, K, self.samples, dims)
        shape = data.shape[len(self.samples.shape) :]
        signs = 2 * torch.randint(2, shape, generator=_generator(), device="cpu") - 1
        self.noise, self._probe = self._size(deviation), signs.to(data) * clean * deviation
        self._perturbed = (data + _PERTURBATION * self._probe).clamp(min=0 if counts else -math.inf)
        self._iterations = (
            _QUICK_ITERATIONS if isinstance(K, Identity) and clean.all() else _ITERATIONS
        )

    def __call__(self, log_weight: np.ndarray) -> np.ndarray:
        weight = np.exp(log_weight).reshape(self.samples.shape)
        fitted = self._predict(self._data, weight)
        response = (self._predict(self._perturbed, weight) - fitted) / _PERTURBATION
        misfit = (fitted - self._target).square() * self._trusted
        return to_host(self.samples.sum(misfit + 2 * self._probe * response))

    def first_guess(self) -> np.ndarray:
        """A weight about as large as the pull of the noise on a pixel is near the best."""
        (fidelity, K), slope = self._parts.data, self._probe
        if self._is_robust:
            slope = (
                slope.sign() if isinstance(fidelity, L1) else (slope / fidelity.delta).clamp(-1, 1)
            )
        elif isinstance(fidelity, Poisson):
            slope = slope / self.samples.spread(self._size(self._data).clip(min=1e-30), slope)
        pull = self._size(K.adjoint(slope))
        return _FIRST_GUESS * np.where(pull > 0, pull, 1.0)

    def _predict(self, data: Tensor, weight: np.ndarray) -> Tensor:
        # A fixed count keeps the two solves alike, so that their errors cancel.
        result = solve(self._build(data, weight), tol=0, max_iter=self._iterations, check_every=20)
        return self._parts.data.operator.apply(self._parts.image(result.x))

    def _size(self, values: Tensor) -> np.ndarray:
        """Return each sample's root mean square."""
        squares = to_host(self.samples.sum(values.square()))
        return np.sqrt(squares * self.samples.size / values.numel())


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
        levels.append(
            max(level, rounding_noise(sample[usable]), _LEAST_NOISE * float(sample.std()))
        )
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
