"""Chooses the weight that minimises Stein's unbiased estimate of the error in Kx.

With noise of variance vᵢ, E‖Kx − truth‖² = E‖Kx − data‖² + 2Σ vᵢ·∂(Kx)ᵢ/∂dataᵢ − Σ vᵢ. The sum of
derivatives comes from a second solve on slightly perturbed data (Ramani, Blu and Unser, 2008).
Noise that is not white is treated as white noise of its level at the frequencies that matter.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpdhg._core.state import Batch, Point
from torchpdhg._images.blur_noise import noise_under_blur, unexplained_noise
from torchpdhg._images.denoising.signal import exact_start, has_exact_start
from torchpdhg._images.fill import interpolate
from torchpdhg._images.impulses import find_impulses
from torchpdhg._images.measurement import projects
from torchpdhg._images.noise import (
    noise_far_out,
    noise_in_images,
    noise_in_sinograms,
    noise_in_spectrum,
    rounding_noise,
    white_noise,
)
from torchpdhg._images.photo_noise import WEIGHTS, photo_noise
from torchpdhg._images.problem import ImageProblem
from torchpdhg._images.selection import solvable, structure_for
from torchpdhg._images.task import Task
from torchpdhg._images.values import checked_weight
from torchpdhg._solver.options import Options
from torchpdhg._solver.run import run
from torchpdhg._solver.unchecked import run_unchecked
from torchpdhg._tensors import computable, tensor_like, to_host
from torchpdhg.operators import Convolution, Fourier, NonuniformFourier
from torchpdhg.operators._scanner import Scanner

_PERTURBATION = 0.1  # of the noise
_FIRST_GUESS = 0.6  # of the gradient that the noise causes at a pixel
# Signals take larger weights. And their exact TV-L1 solution changes only at multiples of ½, so a
# stride from a lower guess could find no slope.
_FIRST_GUESS_FOR_SIGNALS = 2.4
# The weight without a search, over the first guess. Beads would like twice that, and fibres half.
_HAZY = 1.5
_MOST_STRIDES = 14  # The search goes at most about 100 times above or below its first guess.
_STRIDE = math.log(1.35)  # The risk is lopsided, so a parabola through wider points would miss.
# For the first solve, and for each that goes on from a weight nearby. With fewer, the risk is that
# of a picture that is not yet as smooth as it gets.
_ITERATIONS, _DENOISING_ITERATIONS, _ROF_ITERATIONS = (100, 40), (60, 24), (20, 16)
_CHECK_EVERY = 40  # In the first solve, checks balance the steps.
_UNEVEN = 1.15  # The mean noise over that of the quiet parts. Less may be chance.
_LEAST_NOISE = 1e-3  # of the data's spread, since clean data still needs a regulariser


@torch.no_grad()
def choose_weight(
    task: Task, is_opponent: bool, show: Callable[[str], None]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the weight and the noise level of each sample of a checked task, or of each channel.

    Args:
        is_opponent: The last axis of the batch holds opponent channels, which choose separately.
            Channels that cannot do so keep the proportions of the task's weight.
        show: Is told of each step of the search.
    """
    show("choosing a weight")
    if is_opponent and (found := _for_photographs(task)):
        return found
    if is_opponent:
        task = replace(task, sample_shape=task.grid.batch_shape, weight=1.0)
    risk, trials = _Risk(task), itertools.count(1)

    def trial(log_weight: np.ndarray) -> np.ndarray:
        show(f"choosing a weight: trial {next(trials)}, {np.exp(log_weight.mean()):.3g}")
        return risk(log_weight)

    if _is_hazy(task):
        weight = _HAZY * risk.first_guess() / np.sqrt(risk.share_known)
    else:
        weight = np.exp(_descend(trial, np.log(risk.first_guess())))
    return risk.weights(weight), risk.noise.reshape(risk.samples.shape)


def _is_hazy(task: Task) -> bool:
    """Under a volume's wide blur, Kx hides the noise in x, and the search would end far too low."""
    K = task.operator
    return isinstance(K, Convolution) and K.spatial_dims == 3 and K.is_wide


def _for_photographs(task: Task) -> tuple[np.ndarray, np.ndarray] | None:
    """Stein's estimate would need the whole spectrum of the noise, and four times the time."""
    grid = task.grid
    if task.operator is not None or grid.spatial_dims != 2:
        return None
    pictures = to_host(task.data).reshape(-1, 3, *grid.shape)
    known = np.broadcast_to(True if task.mask is None else to_host(task.mask) > 0, task.data.shape)
    levels: list[Any] = list(map(photo_noise, pictures, known.reshape(pictures.shape)[:, 0]))
    if any(level is None for level in levels):
        return None
    noise, strength = np.reshape(levels, grid.batch_shape), ImageProblem(task).strength or 1.0
    return noise * WEIGHTS * math.sqrt(math.prod(grid.spacing)) / strength, noise


def per_sample(values: np.ndarray, task: Task) -> Tensor:
    """Give one weight per sample the image's axes."""
    ones = (1,) * (len(task.image_shape) - values.ndim)
    return torch.from_numpy(np.reshape(values, values.shape + ones))


@dataclass
class _Trial:
    """The solves on one version of the data. Each goes on from the last, at a weight nearby."""

    data: Tensor
    point: Point | None = None


class _Risk:
    """The estimated error of each sample, as a function of the logarithm of its weight."""

    def __init__(self, task: Task) -> None:
        self._task, self._problem, self.samples = task, ImageProblem(task), Batch(task.sample_shape)
        data, K, dims = task.data, task.operator, _data_dims(task)
        self._known = clean = (tensor_like(task.data_weight, data) > 0).expand(data.shape)
        self._target = data
        if task.fidelity.ignores_outliers and not isinstance(K, Scanner):
            # Such a fidelity is meant to ignore outliers, so the result is not compared with them.
            clean = clean & ~find_impulses(data, dims)
            self._target = interpolate(data, clean, dims)
        elif isinstance(K, Convolution) and not clean.all():
            self._target = interpolate(data, clean, dims)  # for the sake of its spectrum

        deviation = _deviation(self._target, clean, task, self.samples)
        shape = data.shape[len(self.samples.shape) :]
        signs = 2 * torch.randint(2, shape, generator=_generator(), device="cpu") - 1
        self.noise, self._probe = (
            self._root_mean_square(deviation),
            signs.to(data) * clean * deviation,
        )
        lowest = 0 if task.fidelity.takes_counts else -math.inf
        perturbed = (data + _PERTURBATION * self._probe).clamp(min=lowest)
        self._trials = _Trial(data), _Trial(perturbed)
        self._iterations, self._is_complete = _ITERATIONS, bool(computable(clean).all())
        if K is None and self._is_complete:
            is_rof = task.is_tv_denoising and task.bounds is None and task.fidelity.is_quadratic
            self._iterations = _ROF_ITERATIONS if is_rof else _DENOISING_ITERATIONS

    def __call__(self, log_weight: np.ndarray) -> np.ndarray:
        weight = self.weights(np.exp(log_weight))
        fitted, shaken = (self._predict(trial, weight) for trial in self._trials)
        misfit, response = fitted - computable(self._target), shaken - fitted
        misfit *= misfit if self._is_complete else misfit * computable(self._known)
        response *= computable(self._probe)
        return self._sum(misfit) + 2 / _PERTURBATION * self._sum(response)

    def weights(self, factors: np.ndarray) -> np.ndarray:
        """Multiply the task's weight, which is one or has an entry per channel, for each sample."""
        factors, weight = factors.reshape(self.samples.shape), self._task.weight
        return (
            np.multiply.outer(factors, to_host(weight).ravel())
            if isinstance(weight, Tensor)
            else factors
        )

    @property
    def share_known(self) -> np.ndarray:
        return self._root_mean_square(self._known.to(self._probe.dtype)) ** 2

    def first_guess(self) -> np.ndarray:
        """A weight about as large as the gradient that the noise causes is near the best."""
        task, rms = self._task, self._root_mean_square
        level = self.samples.spread(rms(task.data).clip(min=1e-30), task.data)
        gradient = rms(self._problem.K.adjoint(task.fidelity.noise_derivative(self._probe, level)))
        strength = self._problem.strength or 1.0
        share = _FIRST_GUESS_FOR_SIGNALS if has_exact_start(task) else _FIRST_GUESS
        return share * np.where(gradient > 0, gradient, 1.0) / strength

    def _predict(self, trial: _Trial, weights: np.ndarray) -> Any:
        weight = checked_weight(per_sample(weights, self._task), "weight", trial.data)
        problem = solvable(replace(self._task, data=trial.data, weight=weight))
        trial.point = self._solve(problem, trial.point)
        image = problem.variable.image(trial.point.x)
        return computable(image if self._task.operator is None else problem.K.apply(image))

    def _solve(self, problem: ImageProblem, last: Point | None) -> Point:
        """A fixed count of iterations keeps the two solves alike, so that their errors cancel."""
        if has_exact_start(problem.task):
            return exact_start(problem.task)
        structure, (first, warm) = structure_for(problem, proves=False), self._iterations
        if last is not None:
            return run_unchecked(structure, warm, last)
        if first <= _CHECK_EVERY:
            return run_unchecked(structure, first, structure.start())
        result = run(structure, Options(tol=0, max_iter=first, check_every=_CHECK_EVERY))
        return Point(result.x, result.y)

    def _root_mean_square(self, values: Tensor) -> np.ndarray:
        return np.sqrt(self._sum(computable(values) ** 2) * self.samples.size / values.numel())

    def _sum(self, terms: Any) -> np.ndarray:
        if isinstance(terms, Tensor):
            return to_host(self.samples.sum(terms))
        # NumPy adds in pairs, which is accurate without a copy in float64.
        return np.ascontiguousarray(terms).reshape(self.samples.size, -1).sum(1).astype(float)


def _generator() -> torch.Generator:
    # An unusual seed: users who make test noise with seed 0 would get the same numbers.
    return torch.Generator().manual_seed(0x5EED_F00D)


def _data_dims(task: Task) -> int:
    """Return how many of the data's last axes hold a picture, such as a sinogram."""
    return min(task.grid.spatial_dims, task.data.ndim - len(task.grid.batch_shape))


def _deviation(data: Tensor, known: Tensor, task: Task, samples: Batch) -> Tensor:
    """Return the noise's standard deviation at each entry."""
    counts = task.fidelity.takes_counts
    # The root of Poisson counts has noise of one level, whatever their unit.
    values = to_host(samples.flatten(2 * data.sqrt() if counts else data))
    shape = (-1, *data.shape[-_data_dims(task) :])
    levels = [
        _level(sample.reshape(shape), usable.reshape(shape), task)
        for sample, usable in zip(values, to_host(samples.flatten(known)), strict=True)
    ]
    profile = data.sqrt() if counts else torch.ones_like(data)
    return samples.spread(np.array(levels), data) * profile


def _level(planes: np.ndarray, known: np.ndarray, task: Task) -> float:
    """Return the noise level of one sample, in the way that suits the operator."""
    K = task.operator
    least = max(rounding_noise(planes[known]), _LEAST_NOISE * float(planes.std()))
    if isinstance(K, Fourier):
        spectrum = planes.reshape(-1, *K.mask.shape, 2)
        return max(noise_in_spectrum(spectrum, K.mask.numpy(), K.centered), least)
    if isinstance(K, NonuniformFourier):
        radius = K.trajectory.frequencies.norm(dim=1).numpy()
        samples, usable = (part.reshape(-1, len(radius), 2) for part in (planes, known))
        return max(noise_far_out(samples, np.asarray(usable.any((0, 2))), radius), least)
    if K is not None and projects(K):
        return max(noise_in_sinograms(planes, known), least)
    if not isinstance(K, Convolution):
        return max(noise_in_images(planes, known), least)
    # The root of blurred counts has detail past the blur, which would be taken for noise.
    if task.fidelity.takes_counts or K.kernel.ndim >= planes.ndim:
        return max(white_noise(planes, known), least)
    level = noise_under_blur(planes, known, K.kernel.numpy(), least)
    if K.is_wide or K.spatial_dims == 3:  # Such data is mostly a microscope's, with shot noise.
        mean = unexplained_noise(planes, known, K.kernel.numpy())
        return mean if mean > _UNEVEN * level else level
    return level


def _descend(risk: Callable[[np.ndarray], np.ndarray], start: np.ndarray) -> np.ndarray:
    """Stride downhill until each sample's minimum is bracketed, and fit a parabola there."""
    upper, lower = risk(start + _STRIDE), risk(start)
    rises = upper < lower
    centre = start + rises * _STRIDE
    beyond = risk(centre + np.where(rises, _STRIDE, -_STRIDE))
    below, here, above = np.where(rises, (lower, upper, beyond), (beyond, lower, upper))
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
