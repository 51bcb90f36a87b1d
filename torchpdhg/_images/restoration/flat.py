"""The start for a weight so large that the solution is a constant image.

The iteration would take very long to find it, and in float32 rounding alone would cost more than
the tolerance. The constant is optimal if a y in the dual ball cancels the data term's pull.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpdhg._core.state import Batch, Point
from torchpdhg._images.flat import flat_solution
from torchpdhg._images.restoration.least_squares import LeastSquares
from torchpdhg._images.restoration.parts import Parts
from torchpdhg._tensors import like, to_host
from torchpdhg.functions import L1, Poisson

_BISECTIONS = 64


def try_flat(parts: Parts, batch: Batch, start: Point, radius: np.ndarray, due: np.ndarray) -> None:
    """Move the samples that are `due` to the constant solution, where that is optimal."""
    gradient, K = parts.gradient, parts.data.operator
    size = gradient.in_shape[-gradient.spatial_dims :]
    if parts.second_order or math.prod(gradient.in_shape) > math.prod(size):
        return
    level, slope = _best_constant(parts, batch, torch.ones_like(start.x))
    pulls = to_host(batch.flatten(K.adjoint(slope))).astype(float)
    for sample in np.flatnonzero(due).tolist():
        y = flat_solution(-pulls[sample].reshape(size), np.ones(size), True, gradient.spacing)[1]
        if np.linalg.norm(y, axis=0).max() <= radius[sample]:
            duals = [batch.flatten(slope)[sample]] * parts.is_split + [
                slope.new_tensor(y).flatten()
            ]
            batch.flatten(start.x)[sample] = level[sample]
            batch.flatten(start.y)[sample] = torch.cat(duals)


def _best_constant(parts: Parts, batch: Batch, ones: Tensor) -> tuple[Tensor, Tensor]:
    """Return each sample's level, and a subgradient of the fidelity that does not pull on it."""
    fidelity, K = parts.data
    response = K.apply(ones)
    sizes = batch.flatten(response.abs())
    telling = sizes > 1e-3 * sizes.amax(1, keepdim=True)
    levels = batch.flatten(fidelity.offset / response).where(telling, 0.0)
    low, high = levels.aminmax(dim=1)
    if parts.box is not None:
        ends = (parts.box.prox(batch.spread(end, ones) * ones, 1.0) for end in (low, high))
        low, high = (batch.flatten(end)[:, 0] for end in ends)

    def slope_at(level: Tensor) -> tuple[Tensor, Tensor]:
        slope = _slope(fidelity, batch.spread(level, response) * response)
        return slope, batch.sum(slope * response)

    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        rising = slope_at(middle)[1] > 0
        low, high = low.where(rising, middle), middle.where(rising, high)
    # Between the two ends lies the slope that balances, also where the fidelity has a corner.
    (below, pull), (above, push) = slope_at(low), slope_at(high)
    share = (pull / (pull - push)).nan_to_num().clamp(0, 1)
    return low, below + batch.spread(share, below) * (above - below)


def _slope(fidelity: Any, image: Tensor) -> Tensor:
    """Return a subgradient of the fidelity at Kx = `image`."""
    if isinstance(fidelity, LeastSquares):
        return image - fidelity.offset
    if isinstance(fidelity, L1):
        return like(fidelity.weight, image) * (image - fidelity.offset).sign()
    if isinstance(fidelity, Poisson):
        counts = fidelity.offset
        return like(fidelity.weight, image) * (1 - (counts / image).nan_to_num(0.0, 0.0))
    return fidelity.gradient(image)
