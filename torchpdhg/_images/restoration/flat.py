"""The start for a weight so large that the solution is a constant image.

The iteration would take very long to find it, and in float32 rounding alone would cost more than
the tolerance. The constant is optimal if a y in the dual ball cancels the data term's gradient.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchpdhg._core.state import Point
from torchpdhg._images.flat import flat_solution
from torchpdhg._images.problem import ImageProblem
from torchpdhg._tensors import like, to_host

_BISECTIONS = 64  # enough for every bit of a float64


def try_flat(problem: ImageProblem, start: Point, weight: np.ndarray, due: np.ndarray) -> None:
    """Move the samples that are `due` to the constant solution, where that is optimal."""
    grid, batch, size = problem.task.grid, problem._batch, problem.task.grid.spatial_shape
    if [term.operator for term in problem.terms] != [grid.gradient]:
        return
    if math.prod(grid.channel_shape) > 1:
        return
    level, slope = _best_constant(problem, torch.ones_like(start.x))
    gradients = to_host(batch.flatten(problem.K.adjoint(slope))).astype(float)
    for sample in np.flatnonzero(due).tolist():
        y = flat_solution(-gradients[sample].reshape(size), np.ones(size), True, grid.spacing)[1]
        if np.linalg.norm(y, axis=0).max() <= weight[sample]:
            of_data = [batch.flatten(slope)[sample]] if problem.is_split else []
            batch.flatten(start.x)[sample] = level[sample]
            batch.flatten(start.y)[sample] = torch.cat([*of_data, slope.new_tensor(y).flatten()])


def _best_constant(problem: ImageProblem, ones: Tensor) -> tuple[Tensor, Tensor]:
    """Return each sample's level, and a subgradient of the fidelity that is balanced there."""
    task, batch, response = problem.task, problem._batch, problem.K.apply(ones)
    sizes = batch.flatten(response.abs())
    telling = sizes > 1e-3 * sizes.amax(1, keepdim=True)
    levels = batch.flatten(task.data / response).where(telling, 0.0)
    low, high = levels.aminmax(dim=1)
    if task.bounds is not None:
        ends = (task.bounds.prox(batch.spread(end, ones) * ones, 1.0) for end in (low, high))
        low, high = (batch.flatten(end)[:, 0] for end in ends)

    def slope_at(level: Tensor) -> tuple[Tensor, Tensor]:
        fit = batch.spread(level, response) * response
        slope = like(task.data_weight, fit) * task.fidelity.derivative(fit, task.data)
        return slope, batch.sum(slope * response)

    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        rising = slope_at(middle)[1] > 0
        low, high = low.where(rising, middle), middle.where(rising, high)
    # Between the two ends lies the slope that balances, also where the fidelity has a corner.
    (below, falling), (above, rising) = slope_at(low), slope_at(high)
    share = (falling / (falling - rising)).nan_to_num().clamp(0, 1)
    return low, below + batch.spread(share, below) * (above - below)
