"""Recognises an optimum of zero, of which no relative gap can be proven."""

import numpy as np
import torch
from torch import Tensor

from torchpdhg._images.problem import ImageProblem
from torchpdhg._images.restoration.start import Guess
from torchpdhg._tensors import from_numpy, to_host
from torchpdhg.functions._numerics import rounding

_SHARE = 0.01  # of tol. A small weight on a nearly flat image must not pass for zero.


def negligible_values(problem: ImageProblem, guess: Guess, tol: float) -> np.ndarray:
    """Return the fidelity's and the regulariser's values for errors that do not matter.

    Those are a hundredth of `tol` times the range of the values, or rounding errors where a
    constant image explains the data.
    """
    batch, data, image = problem._batch, problem.task.data, guess.image

    def error_in(values: Tensor) -> Tensor:
        low, high = batch.flatten(values).aminmax(dim=1)
        noise = rounding(values) * high.maximum(-low)
        return noise.where(from_numpy(guess.is_flat).to(noise.device), _SHARE * tol * (high - low))

    fidelity = batch.sum(problem.data_term.terms(data + batch.spread(error_in(data), data)))
    penalty, error = torch.zeros_like(fidelity), error_in(image)
    for term in problem.terms:
        h, zero = term.function, image.new_zeros(batch.shape + term.operator.out_shape)
        near = batch.sum(h.terms(zero + batch.spread(error * term.scales.image_norm, zero)))
        penalty += near.where(batch.sum(h.terms(zero)) == 0, 0.0)
    return to_host(torch.stack([fidelity, penalty])).astype(float)
