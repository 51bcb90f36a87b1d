"""The check that an adjoint belongs to its operator."""

import math

import torch

from torchpdhg.operators._base import LinearOperator, random_tensor

_TRIALS = 3


@torch.no_grad()
def dot_test(A: LinearOperator, *, rtol: float | None = None, seed: int = 0) -> float:
    """Check that ⟨Ax, y⟩ = ⟨x, Aᵀy⟩ for random x and y, and return the largest relative error.

    The error is measured against the typical size of such products, so it does not shrink as the
    operator grows. `rtol` defaults to the square root of the operator's machine epsilon.

    Raises:
        ValueError: The error exceeds `rtol`.

    Example:
        >>> from torchpdhg.operators import Gradient
        >>> dot_test(Gradient((5, 7))) < 1e-12
        True
    """
    generator = torch.Generator().manual_seed(seed)
    worst = 0.0
    for _ in range(_TRIALS):
        x, y = (random_tensor(A, shape, generator) for shape in (A.in_shape, A.out_shape))
        limit = math.sqrt(torch.finfo(x.dtype).eps) if rtol is None else rtol
        forward, backward = (A.apply(x) * y).cpu().double(), (x * A.adjoint(y)).cpu().double()
        size = float(forward.norm() + backward.norm())
        error = abs(float(forward.sum() - backward.sum())) / (size or 1.0)
        if not error <= limit:
            raise ValueError(
                f"{A!r} fails the dot test: ⟨Ax, y⟩ and ⟨x, Aᵀy⟩ differ by a relative {error:.1e}; "
                "make sure that it is linear and correct its adjoint"
            )
        worst = max(worst, error)
    return worst
