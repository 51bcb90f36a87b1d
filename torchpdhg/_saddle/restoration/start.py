"""A first image from the data alone, which also tells the scale of the solution."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpdhg._saddle.restoration.least_squares import LeastSquares
from torchpdhg._saddle.restoration.parts import Parts
from torchpdhg._saddle.state import Batch
from torchpdhg._tensors import like, to_host
from torchpdhg.functions._base import rounding
from torchpdhg.operators import Identity

_DESCENT_STEPS = 3
_FILTER_STEP = 64.0  # over ‖K‖²: frequencies that K weakens less than 8 times are brought back


class Guess(NamedTuple):
    image: Tensor
    is_flat: np.ndarray  # A constant image explains the sample's data.


def first_guess(parts: Parts, batch: Batch) -> Guess:
    """Fit a constant to the data, and then roughly the rest. Both follow its scale and offset."""
    fidelity, K = parts.data
    data = fidelity.offset.detach()

    def fit(target: Tensor, direction: Tensor) -> Tensor:
        """Return the multiple of `direction` that is nearest to `target`, per sample."""
        share = batch.sum(target * direction) / batch.sum(direction.square())
        return share.nan_to_num(0.0, 0.0, 0.0)

    ones = data.new_ones(batch.shape + K.in_shape)
    response = K.apply(ones)
    # Where K all but loses constants, the data says nothing of them.
    level = fit(data, response) * (batch.sum(response.square()) > _floor(K.norm(), ones, batch))
    x, rest = batch.spread(level, ones) * ones, data - batch.spread(level, data) * response
    is_flat = to_host(batch.sum(rest.square()) <= _floor(1.0, data, batch))
    if isinstance(K, Identity):
        return Guess(data, is_flat)
    if isinstance(fidelity, LeastSquares):
        return Guess(fidelity.prox(x, _FILTER_STEP / K.norm() ** 2).detach(), is_flat)

    trust = like(fidelity.weight, data)
    trust = trust.detach().sqrt() if isinstance(trust, Tensor) else 1.0
    rest, direction, previous = trust * rest, torch.zeros_like(x), None
    for _ in range(_DESCENT_STEPS):  # conjugate gradients
        slope = K.adjoint(trust * rest)
        size = batch.sum(slope.square())
        memory = 0.0 if previous is None else batch.spread((size / previous).nan_to_num(), x)
        direction, previous = slope + memory * direction, size
        change = trust * K.apply(direction)
        length = fit(rest, change)
        x, rest = (
            x + batch.spread(length, x) * direction,
            rest - batch.spread(length, rest) * change,
        )
    return Guess(x, is_flat)


def _floor(factor: float, values: Tensor, batch: Batch) -> Tensor:
    return (factor * rounding(values)) ** 2 * batch.sum(values.square())
