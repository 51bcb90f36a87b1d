"""How far denoising can move a pixel, which sizes the first steps when the weight is small."""

import numpy as np
import torch

from torchpdhg._images.task import Task

# The farthest move, times the first number, is the size of x. It is at least the second times the
# usual size, since an ℓ1 fidelity may hold every pixel.
_MARGIN, _LEAST = 1.5, 1e-3


def within_reach(
    distance: np.ndarray, task: Task, weight: np.ndarray, level: np.ndarray
) -> np.ndarray:
    """Cut a distance down to how far the regulariser can pull a pixel of that level from its data.

    `weight` is that of TV, over the fidelity's.
    """
    pull = torch.from_numpy(weight * sum(2 / step for step in task.grid.spacing))
    data = torch.from_numpy(np.abs(level))
    move = (task.fidelity.inverse_derivative(pull, data) - data).numpy()
    return np.clip(_MARGIN * move, _LEAST * distance, distance)
