"""When a denoising solve goes over to restarts."""

import math

from torchpdhg._images.task import Task

# A small image that a fidelity of linear growth nearly flattens circles its solution, and only
# restarts cut that short.
_SMALL, _CIRCLING_AFTER = 2**15, 1500  # pixels, and iterations


def halpern_after(task: Task) -> float:
    circles = task.fidelity.ignores_outliers and math.prod(task.grid.shape) <= _SMALL
    return _CIRCLING_AFTER if circles else math.inf
