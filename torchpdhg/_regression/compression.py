"""Restates tall least squares with about as few rows as it has columns."""

import numpy as np
from scipy.linalg import lapack

from torchpdhg._regression.design import ALONE
from torchpdhg._regression.losses.squared import Squared
from torchpdhg._regression.tables import table_design
from torchpdhg._regression.task import RegressionTask

_MOST_COLUMNS = 2000  # Their Gram matrix is factorised.
_LEAST_SAVING = 4  # in entries


def compressed(task: RegressionTask) -> RegressionTask:
    """Return a task with the same x and the same objective, and fewer entries if that is possible.

    With [A, target]ᵀW[A, target] = RᵀR, the rows of R have the same loss as all rows together. That
    holds only to the rounding of this product, so it serves folds and no final fit. Every rank gets
    the whole of the new task.
    """
    design, loss, penalty = task
    width = design.width
    is_tall = width <= _MOST_COLUMNS and design.entries.sum() >= _LEAST_SAVING * (width + 2) ** 2
    if not (isinstance(loss, Squared) and is_tall):
        return task
    gram, weighted = np.empty((width + 1, width + 1)), loss.curvature * loss.target
    gram[:-1, :-1] = design.gram(np.arange(width), 0, loss.curvature)
    gram[-1] = gram[:, -1] = [
        *design.adjoint(weighted)[:width],
        design.total(weighted * loss.target),
    ]
    scale = np.sqrt(gram.diagonal().clip(0, None)) * np.append(design.squared_norms[:width] > 0, 1)
    divisor = np.where(scale > 0, scale, np.inf)
    factor, order, rank, _ = lapack.dpstrf(gram / divisor / divisor[:, None])
    R = np.triu(factor)[:rank, order.argsort()] * scale
    # This reflection into one more row leaves each column with a mean of zero.
    sums, root = R.sum(0), np.sqrt(rank + 1)
    rows = np.vstack([R - sums / (root * (root + 1)), -sums / root])
    weights = np.ones(rank + 1)
    small = table_design(rows[:, :-1], weights, design.intercept, design.device, ALONE)
    return RegressionTask(small, Squared(rows[:, -1], weights), penalty)
