"""The check that an adjoint belongs to its operator."""

import math
from collections.abc import Callable
from typing import Any
from weakref import WeakValueDictionary

import torch
from torch import Tensor

from torchpdhg._tensors import random_tensor
from torchpdhg.operators._algebra import Stack
from torchpdhg.operators._base import LinearOperator, check_operator
from torchpdhg.operators._custom import Custom

_TRIALS = 3  # One random pair can hide a wrong adjoint by chance.
_LOOSE_TOLERANCE = 1e-3  # enough for an operator that works in float32 inside
_passed: WeakValueDictionary[int, LinearOperator] = WeakValueDictionary()  # by id


@torch.no_grad()
def dot_test(A: LinearOperator, *, rtol: float | None = None, seed: int = 0) -> float:
    """Check that ⟨Ax, y⟩ = ⟨x, Aᵀy⟩ for random x and y, and that A keeps a batch's samples apart.

    The error is measured against the typical size of such products, so it does not shrink as the
    operator grows.

    Args:
        A: The operator. It is tested in the precision of its tensors, or else in float64.
        rtol: The relative error to accept; by default the square root of the machine epsilon.
        seed: That of the random x and y.

    Returns:
        The largest relative error.

    Raises:
        ValueError: The error exceeds `rtol`, or a result has the wrong shape.

    Example:
        >>> from torchpdhg.operators import Gradient
        >>> dot_test(Gradient((5, 7))) < 1e-12
        True
    """
    check_operator(A)
    generator = torch.Generator().manual_seed(seed)
    worst = 0.0
    for _ in range(_TRIALS):
        x, y = (random_tensor(A.tensors(), shape, generator) for shape in (A.in_shape, A.out_shape))
        limit = math.sqrt(torch.finfo(x.dtype).eps) if rtol is None else rtol
        image, ATy = A.apply(x), A.adjoint(y)
        if (shapes := (tuple(image.shape), tuple(ATy.shape))) != (A.out_shape, A.in_shape):
            raise ValueError(
                f"{A!r} fails the dot test: Ax and Aᵀy have the shapes {shapes[0]} and "
                f"{shapes[1]}; correct them, or the shapes that it declares"
            )
        forward, backward = (image * y).cpu().double(), (x * ATy).cpu().double()
        size = float(forward.norm() + backward.norm())
        error = abs(float(forward.sum() - backward.sum())) / (size or 1.0)
        if not error <= limit:
            raise ValueError(
                f"{A!r} fails the dot test: ⟨Ax, y⟩ and ⟨x, Aᵀy⟩ differ by a relative {error:.1e}; "
                "make sure that it is linear and correct its adjoint"
            )
        worst = max(worst, error)
    if not (
        _serves_batches(A.apply, x, image, limit) and _serves_batches(A.adjoint, y, ATy, limit)
    ):
        raise ValueError(
            f"{A!r} fails the dot test: it treats a batch differently from its samples; count its "
            "axes from the end, or wrap it in operators.Custom, which passes one sample at a time"
        )
    return worst


def _serves_batches(
    product: Callable[[Tensor], Tensor], x: Tensor, alone: Tensor, rtol: float
) -> bool:
    """Whether the batch (x, −x) gives (alone, −alone)."""
    expected = torch.stack([alone, -alone])
    try:
        found = product(torch.stack([x, -x]))
    except RuntimeError as error:
        error.add_note("The dot test passed a batch of two, which every operator must accept.")
        raise
    tolerance = max(rtol, math.sqrt(torch.finfo(x.dtype).eps)) * expected.norm()
    return found.shape == expected.shape and bool((found - expected).norm() <= tolerance)


def verified_operator(operator: Any) -> LinearOperator:
    """Accept an operator, once it is known that its adjoint is right."""
    if not isinstance(operator, LinearOperator):
        if not hasattr(operator, "dims"):
            raise TypeError(
                f"the operator must be a LinearOperator, not a {type(operator).__name__}; wrap it "
                "as operators.Custom(operator, image_shape), or a kernel as operators.Convolution"
            )
        operator = Custom(operator)
    if not _is_verified(operator):
        dot_test(operator, rtol=_LOOSE_TOLERANCE)
        _passed[id(operator)] = operator
    return operator


def parts_of(operator: LinearOperator) -> list[LinearOperator]:
    members = operator.operators if isinstance(operator, Stack) else vars(operator).values()
    return [part for part in members if isinstance(part, LinearOperator)]


def _is_verified(operator: LinearOperator) -> bool:
    """Whether it has passed the dot test, or consists of built-in operators."""
    is_ours = type(operator).__module__.startswith("torchpdhg.") and not isinstance(
        operator, Custom
    )
    return (is_ours and all(map(_is_verified, parts_of(operator)))) or id(operator) in _passed
