"""The norm of an operator that is known only by its products."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpdhg.operators._base import LinearOperator, random_tensor

_EXACT_UP_TO = 64
_ERROR = 0.04  # of ‖A‖²
_RISK = 1e-6


class NormBounds(NamedTuple):
    lower: float
    upper: float


@torch.no_grad()
def estimate_norm(A: LinearOperator) -> NormBounds:
    """Bracket ‖A‖₂ by the largest eigenvalue of the smaller of AᵀA and AAᵀ."""
    if math.prod(A.out_shape) < math.prod(A.in_shape):
        A = A.T
    size = math.prod(A.in_shape)
    if size == 0:
        return NormBounds(0.0, 0.0)
    start = random_tensor(A, A.in_shape, torch.Generator().manual_seed(0))
    rounding = 16 * torch.finfo(start.dtype).eps

    def gram(x: Tensor) -> Tensor:
        return A.adjoint(A.apply(x))

    if size <= _EXACT_UP_TO:
        basis = torch.eye(size, dtype=start.dtype, device=start.device).reshape(size, *A.in_shape)
        matrix = torch.stack([gram(x) for x in basis]).reshape(size, size).cpu().double().numpy()
        error = 0.0
    else:
        # From a random start, k Lanczos steps miss the top eigenvalue by a share ε with probability
        # at most 1.648·√n·exp(−√ε·(2k − 1)) (Kuczyński and Woźniakowski, 1992).
        steps = (math.log(1.648 * math.sqrt(size) / _RISK) / math.sqrt(_ERROR) + 1) / 2
        matrix, error = _lanczos(gram, start, math.ceil(steps)), _ERROR
    if not np.isfinite(matrix).all():
        raise ValueError(f"{A!r} returns NaN or infinite values for finite input; check its data")
    top = max(float(np.linalg.eigvalsh(matrix)[-1]), 0.0)
    return NormBounds(
        math.sqrt(top * (1 - rounding)), math.sqrt(top * (1 + rounding) / (1 - error))
    )


def _lanczos(gram: Callable[[Tensor], Tensor], start: Tensor, steps: int) -> np.ndarray:
    """Return the lower triangle of the tridiagonal matrix of the Lanczos process."""
    vector, previous = start / start.norm(), torch.zeros_like(start)
    diagonal: list[float] = []
    below: list[float] = []
    for _ in range(steps):
        image = gram(vector) - (below[-1] if below else 0.0) * previous
        diagonal.append(float((image * vector).sum()))
        image = image - diagonal[-1] * vector
        below.append(float(image.norm()))
        if not below[-1] > torch.finfo(start.dtype).eps * max(diagonal):
            break
        vector, previous = image / below[-1], vector
    return np.diag(diagonal) + np.diag(below[:-1], -1)
