"""Solves the optimality equations on a support that is too large to factorise.

Conjugate gradients need only products with the support's columns: no copy of them, and no norm.
Where the columns are nearly orthogonal, as in text, a few such steps end a fit.
"""

import math
from typing import NamedTuple

import numpy as np

from torchpdhg._regression.arrays import smallest
from torchpdhg._regression.certificate import Assessment
from torchpdhg._regression.losses import Loss
from torchpdhg._regression.task import RegressionTask

# From zero, far more columns violate optimality than end in the support. So at most so many join in
# one step, or as many as are there already.
_LEAST_JOINING = 1000
_ROUGH = 0.3  # the reduction of the residual after which it shows which coefficients change sign
# Equations that need more iterations are too ill-conditioned to tell their signs. Without signs,
# no other first-order method would be faster.
_MOST_ITERATIONS, _MOST_WITHOUT_SIGNS = 40, 200


class Step(NamedTuple):
    x: np.ndarray
    iterations: int
    work: float  # in entries of a product
    is_solved: bool


def newton_step(
    task: RegressionTask,
    model: Loss,
    point: Assessment,
    gradient: np.ndarray,
    reduction: float,
    most: int,
) -> Step:
    """Minimise the model within the signs that the coefficients have or are about to take.

    A coefficient that changes its sign is put at zero, and the others go on without it.
    """
    (design, _, penalty), x = task, point.x.copy()
    norms = design.total(model.curvature) / design.total_weight * design.squared_norms
    inverse = (norms > 0) / np.where(norms > 0, norms + penalty.curvature, 1.0)
    violation = penalty.violation(-gradient) * (x == 0)
    free = _free_columns(x, violation * inverse**0.5, penalty.is_free & (norms > 0))
    w, signs, curvature = x[free], np.sign(x + violation)[free], penalty.curvature[free]
    residual = -(gradient[free] + penalty.threshold[free] * signs + curvature * w)
    signs, inverse, padded = signs * ~penalty.is_free[free], inverse[free], 0 * x

    def hessian(move: np.ndarray) -> np.ndarray:
        padded[free] = move
        change = model.weighted(model.curvature, design.apply(padded))
        return design.partial_adjoint(change, free) + curvature * move

    limit = min(most, _MOST_ITERATIONS if signs.any() else _MOST_WITHOUT_SIGNS)
    direction, previous, iterations = 0 * w, math.inf, 0
    size = first = restarted = _dot(residual, inverse * residual)
    while size > reduction**2 * first and iterations < limit:
        direction = inverse * residual + size / previous * direction
        image, iterations = hessian(direction), iterations + 1
        if not (length := _dot(direction, image)) > 0:
            break
        w, residual = w + size / length * direction, residual - size / length * image
        previous, size = size, _dot(residual, inverse * residual)
        is_due = size <= max(_ROUGH**2 * restarted, reduction**2 * first)
        if is_due and (flipped := signs * w < 0).any():
            residual, iterations = residual + hessian(w * flipped), iterations + 1
            w[flipped] = inverse[flipped] = 0
            previous, size = math.inf, _dot(residual, inverse * residual)
            restarted = size
    x[free] = np.where(signs * w < 0, 0.0, w)
    entries = design.by_column(design.entries // design.outputs)[free].sum() + design.height
    return Step(x, min(iterations, most), 2 * iterations * entries, size <= reduction**2 * first)


def _free_columns(x: np.ndarray, violation: np.ndarray, unpenalised: np.ndarray) -> np.ndarray:
    joining = np.flatnonzero((violation != 0) & ~unpenalised)
    chosen = smallest(-abs(violation[joining]), max(_LEAST_JOINING, int(np.count_nonzero(x))))
    is_free = (x != 0) | unpenalised
    is_free[joining[chosen]] = True
    return np.flatnonzero(is_free)


def _dot(first: np.ndarray, second: np.ndarray) -> float:
    return float((first * second).sum())
