"""Keeps some pixels and loses the others."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchpdhg._checks import check_constant
from torchpdhg._parameters import has_values
from torchpdhg._tensors import as_real_tensor, as_shape
from torchpdhg.operators._imaging import ImageOperator


class Mask(ImageOperator):
    """x ↦ x where `mask` is true, and zero elsewhere: the operator of inpainting.

    Args:
        mask: True, or non-zero, for the pixels that are kept.
        shape: The image's shape, if `mask` only broadcasts to it.

    Example:
        >>> Mask([True, False, True])(torch.tensor([1.0, 2.0, 3.0]))
        tensor([1., 0., 3.])
    """

    def __init__(self, mask: Any, shape: int | Sequence[int] | None = None) -> None:
        self.mask = as_mask(mask)
        size = tuple(self.mask.shape)
        shape = size if shape is None else as_shape(shape)
        pairs = zip(size[::-1], shape[::-1], strict=False)
        if len(size) > len(shape) or any(n not in (1, wanted) for n, wanted in pairs):
            raise ValueError(f"the mask has shape {size}, which does not fit an image of {shape}")
        super().__init__(shape, shape, min(len(shape), 2), spare=len(shape) - len(size))

    def _settle(self) -> None:
        self.mask = as_mask(self.mask)

    def _apply(self, x: Tensor) -> Tensor:
        return x * self.constant("mask", x)

    def _adjoint(self, y: Tensor) -> Tensor:
        return self._apply(y)

    def _norm(self) -> float:
        return 1.0


def as_mask(mask: Any) -> Tensor:
    """Check an array of two values, of which zero means lost, and return it as booleans."""
    check_constant("the mask", mask)
    values = as_real_tensor(mask, "the mask").detach()
    if not has_values(values):  # The solve checks it, when it has them.
        return values
    values = values.cpu()
    kept = values.to(torch.bool, copy=True)
    if not values.ndim or not kept.any():
        raise ValueError("the mask keeps nothing; it must be an array, true for what is kept")
    if values.dtype != torch.bool:
        levels = values.double()[kept]
        if not levels.min() == levels.max() > 0:
            raise ValueError("the mask holds more than zero and one positive value; threshold it")
    return kept
