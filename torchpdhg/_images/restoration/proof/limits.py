"""Where a relative gap ends: at an optimum of zero, and at the rounding of the objective."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchpdhg._images.problem import ImageProblem
from torchpdhg._images.restoration.start import Guess
from torchpdhg._tensors import from_numpy, to_host
from torchpdhg.functions._numerics import rounding

# An error is negligible below this share of tol, or of the second number if that is smaller. With
# more, a strongly smoothed image with faint data would pass for an optimum of zero.
_NEGLIGIBLE, _LOOSEST = 0.01, 1e-4
_NOISE = 4  # machine epsilons: what the iteration leaves in the pixels of a flat region
# The iterations before each test. Most solves end sooner, and are spared its cost.
_ZERO_AFTER, _ROUNDING_AFTER = 200, 1000


class Limits:
    """Compares an objective whose terms are never negative with what small errors would cost."""

    def __init__(self, problem: ImageProblem, guess: Guess, tol: float) -> None:
        self._problem, self._guess, self._tol = problem, guess, tol

    def is_zero(self, fidelity: np.ndarray, penalty: np.ndarray, iterations: int) -> np.ndarray:
        """Say where the data is fitted, and the regulariser vanishes, up to a negligible error.

        That is a millionth of the range of the values at most, or their rounding if a constant
        image explains the data.
        """
        is_due = self._guess.is_flat | (iterations >= _ZERO_AFTER)
        if not is_due.any():
            return is_due
        return is_due & (np.array([fidelity, penalty]) <= self._negligible).all(0)

    def is_too_coarse(self, objective: np.ndarray, iterations: int) -> np.ndarray | bool:
        """Say where rounding costs so much that the tolerance is better sought in float64."""
        return iterations >= _ROUNDING_AFTER and self._rounding > self._tol * objective

    @cached_property
    def _negligible(self) -> np.ndarray:
        problem, image, task = self._problem, self._guess.image, self._problem.task
        low, high = image.flatten(-task.grid.spatial_dims).aminmax(dim=-1)
        share = _NEGLIGIBLE * min(self._tol, _LOOSEST)
        error = share * problem._batch.flatten(high - low).amax(1)
        low, high = problem._batch.flatten(task.data).aminmax(dim=1)
        in_data = torch.minimum(share * (high - low), error * problem.K.norm())
        is_flat = from_numpy(self._guess.is_flat).to(image.device)
        of_data, of_image = (rounding(image) * sizes.amax(1) for sizes in self._sizes())
        return self._cost(of_data.where(is_flat, in_data), of_image.where(is_flat, error))

    @cached_property
    def _rounding(self) -> np.ndarray:
        noise = _NOISE * torch.finfo(self._problem.dtype).eps
        return self._cost(*(noise * sizes.mean(1) for sizes in self._sizes())).sum(0)

    def _sizes(self) -> list[Tensor]:
        problem = self._problem
        return [problem._batch.flatten(t.abs()) for t in (problem.task.data, self._guess.image)]

    def _cost(self, of_data: Tensor, of_image: Tensor) -> np.ndarray:
        """Return the fidelity and the regulariser for errors of these sizes, one per sample."""
        problem, batch, image = self._problem, self._problem._batch, self._guess.image
        data = problem.task.data
        fidelity = batch.sum(problem.data_term.terms(data + batch.spread(of_data, data)))
        penalty = torch.zeros_like(fidelity)
        for term in problem.terms:
            h, zero = term.function, image.new_zeros(batch.shape + term.operator.out_shape)
            near = batch.sum(h.terms(zero + batch.spread(of_image * term.scales.image_norm, zero)))
            penalty += near.where(batch.sum(h.terms(zero)) == 0, 0.0)
        return to_host(torch.stack([fidelity, penalty])).astype(float)
