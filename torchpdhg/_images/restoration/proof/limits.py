"""Where a relative gap ends: at an optimum of zero, and at the rounding of the objective."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchpdhg._images.problem import ImageProblem
from torchpdhg._images.restoration.start import Guess
from torchpdhg._tensors import from_numpy, to_host
from torchpdhg.functions._numerics import rounding

_NEGLIGIBLE = 0.01  # of tol. With more, a small weight on a nearly flat image would pass for zero.
_NOISE = 4  # machine epsilons: what the iteration leaves in the pixels of a flat region
# The iterations before each test. Most solves end sooner, and are spared its cost.
_ZERO_AFTER, _ROUNDING_AFTER = 200, 1000


class Limits:
    """Compares an objective whose terms are never negative with what small errors would cost."""

    def __init__(self, problem: ImageProblem, guess: Guess, tol: float) -> None:
        self._problem, self._guess, self._tol = problem, guess, tol

    def is_zero(self, fidelity: np.ndarray, penalty: np.ndarray, iterations: int) -> np.ndarray:
        """Say where the data is fitted, and the regulariser vanishes, up to a negligible error.

        That is a hundredth of `tol` times the range of the values, or their rounding if a constant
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
        def error(rows: Tensor) -> Tensor:
            low, high = rows.aminmax(dim=1)
            noise = rounding(rows) * high.maximum(-low)
            is_flat = from_numpy(self._guess.is_flat).to(rows.device)
            return noise.where(is_flat, _NEGLIGIBLE * self._tol * (high - low))

        return self._cost(error)

    @cached_property
    def _rounding(self) -> np.ndarray:
        eps = torch.finfo(self._problem.dtype).eps
        return self._cost(lambda rows: _NOISE * eps * rows.abs().mean(1)).sum(0)

    def _cost(self, error_in: Callable[[Tensor], Tensor]) -> np.ndarray:
        """Return the fidelity and the regulariser for errors of this size in data and image."""
        problem, batch, image = self._problem, self._problem._batch, self._guess.image
        data = problem.task.data
        of_data, of_image = (error_in(batch.flatten(values)) for values in (data, image))
        fidelity = batch.sum(problem.data_term.terms(data + batch.spread(of_data, data)))
        penalty = torch.zeros_like(fidelity)
        for term in problem.terms:
            h, zero = term.function, image.new_zeros(batch.shape + term.operator.out_shape)
            near = batch.sum(h.terms(zero + batch.spread(of_image * term.scales.image_norm, zero)))
            penalty += near.where(batch.sum(h.terms(zero)) == 0, 0.0)
        return to_host(torch.stack([fidelity, penalty])).astype(float)
