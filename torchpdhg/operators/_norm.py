"""The norm of an operator that is known only by its products."""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpdhg._tensors import random_tensor

_EXACT_UP_TO = 64  # Up to this size, building AᵀA takes about as many products as Lanczos does.
_ERROR = 0.04  # of ‖A‖². It shortens the steps by 2%; a tighter bound takes more products.
_RISK = 1e-6  # the chance that the upper bound is too low; the products grow with its logarithm
_EXHAUSTED = 1e-14  # A Lanczos vector this short is rounding, so the Krylov space is complete.
_MAX_STEPS = 200  # A symmetric map needs far fewer, so this ends the run of a wrong adjoint.


class NormBounds(NamedTuple):
    lower: float
    upper: float


@torch.no_grad()
def estimate_norm(A: Any, basis: list[Tensor] | None = None) -> NormBounds:
    """Bracket an operator's ‖A‖₂ by the largest eigenvalue of the smaller of AᵀA and AAᵀ.

    `basis` receives the orthonormal vectors in whose span that eigenvalue was sought.
    """
    A = _narrow(A)
    size = math.prod(A.in_shape)
    if size == 0:
        return NormBounds(0.0, 0.0)
    start = random_tensor(A.tensors(), A.in_shape, torch.Generator().manual_seed(0))
    rounding = 16 * torch.finfo(start.dtype).eps

    def gram(x: Tensor) -> Tensor:
        if basis is not None:
            basis.append(x)
        return A.adjoint(A.apply(x))

    if size <= _EXACT_UP_TO:
        units = torch.eye(size, dtype=start.dtype, device=start.device).reshape(size, *A.in_shape)
        matrix = torch.stack([gram(x) for x in units]).reshape(size, size).cpu().double().numpy()
        lower = upper = _top(matrix) if np.isfinite(matrix).all() else math.nan
    else:
        lower, upper = bracket_eigenvalue(gram, start, _ERROR)
    if math.isnan(lower):
        raise ValueError(f"{A!r} returns NaN or infinite values for finite input; check its data")
    return NormBounds(math.sqrt(lower * (1 - rounding)), math.sqrt(upper * (1 + rounding)))


def recorded_estimate(A: Any) -> Tensor:
    """Return the upper bound, with the relative gradient of ‖Av‖ at the best v that was found."""
    basis: list[Tensor] = []
    bound, A, vectors = estimate_norm(A, basis).upper, _narrow(A), torch.stack(basis)
    with torch.no_grad():
        images = A.apply(vectors).reshape(len(vectors), -1)
        best = torch.tensordot(torch.linalg.eigh(images @ images.T).eigenvectors[:, -1], vectors, 1)
    length = A.apply(best).norm()
    return bound * (length / length.detach()) if bound else length.detach()


def _narrow(A: Any) -> Any:
    return A.T if math.prod(A.out_shape) < math.prod(A.in_shape) else A


def bracket_eigenvalue(gram: Callable[[Any], Any], start: Any, error: float) -> tuple[float, float]:
    """Bracket the top eigenvalue λ of a positive semidefinite map within a share `error`.

    `start` is a Gaussian tensor or array. The Lanczos vectors are orthonormal polynomials pₖ of the
    map, applied to it. If the top eigenvector has a share c² of `start`, then c²·Σpₖ(λ)² ≤ 1, and a
    random start seldom has a tiny share. So a value at which that sum is huge lies above λ (van
    Dorsselaer, Hochstenbach and van der Vorst, 2000). An isolated λ takes only a few steps.
    """
    least_share = _RISK**2 * math.pi / (2 * math.prod(start.shape))
    vector, previous = start / _length(start), 0.0
    diagonal: list[float] = []
    below = [0.0]
    while True:
        image = gram(vector) - below[-1] * previous
        diagonal.append(float((image * vector).sum()))
        image = image - diagonal[-1] * vector
        below.append(_length(image))
        if not math.isfinite(below[-1]):
            return math.nan, math.nan
        lower = _top(np.diag(diagonal) + np.diag(below[1:-1], -1))
        upper = lower / (1 - error)
        exhausted = not lower or below[-1] <= _EXHAUSTED * lower or len(diagonal) == _MAX_STEPS
        if exhausted or least_share * _sum_of_squares(diagonal, below, upper) >= 1:
            return lower, upper
        vector, previous = image / below[-1], vector


def _sum_of_squares(diagonal: list[float], below: list[float], at: float) -> float:
    """Return Σpₖ(at)², by the three-term recurrence."""
    value, previous, total = 1.0, 0.0, 1.0
    for centre, (back, ahead) in zip(diagonal, pairwise(below), strict=True):
        value, previous = ((at - centre) * value - back * previous) / ahead, value
        total += value * value
    return total


def _length(vector: Any) -> float:
    size = float(abs(vector).max())  # Squares of the entries themselves may overflow.
    return size and size * math.sqrt(float(((vector / size) ** 2).sum()))


def _top(lower_triangle: np.ndarray) -> float:
    return max(float(np.linalg.eigvalsh(lower_triangle)[-1]), 0.0)
