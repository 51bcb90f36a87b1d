"""Opponent colour: luminance (R + G + B)/√3, and chrominance (R − B)/√2 and (R − 2G + B)/√6.

The change of axes is a rotation, so an ℓ2 fidelity is the same in both, and the problem then falls
apart into three. Any other data term stays in RGB, behind an operator that rotates the image back.
"""

import math
from typing import Any

import numpy as np
from torch import Tensor

from torchpdhg._tensors import Shape, library_of
from torchpdhg.operators import LinearOperator

CHROMA_RATIO = 2.0  # of the weights; the best is 1.5 to 3 for white noise and for cameras alike
_SCALES = 1 / math.sqrt(3), 1 / math.sqrt(2), 1 / math.sqrt(6)


def to_opponent(rgb: Any, axis: int) -> Any:
    """Take a tensor or an array. Grey has no chrominance, not even by rounding."""
    r, g, b = _channels(rgb, axis)
    planes = r + g + b, r - b, (r - g) + (b - g)
    return library_of(rgb).stack(
        [p * scale for p, scale in zip(planes, _SCALES, strict=True)], axis
    )


def to_rgb(opponent: Any, axis: int) -> Any:
    pairs = zip(_channels(opponent, axis), _SCALES, strict=True)
    grey, warm, magenta = (plane * scale for plane, scale in pairs)
    outer = grey + magenta
    return library_of(opponent).stack([outer + warm, grey - 2 * magenta, outer - warm], axis)


def _channels(image: Any, axis: int) -> Any:
    return image.unbind(axis) if isinstance(image, Tensor) else np.moveaxis(image, axis, 0)


class ToRGB(LinearOperator):
    """From opponent channels, which are the first axis of the shape."""

    def __init__(self, shape: Shape) -> None:
        super().__init__(shape, shape)

    def _apply(self, x: Tensor) -> Tensor:
        return to_rgb(x, -len(self.in_shape))

    def _adjoint(self, y: Tensor) -> Tensor:
        return to_opponent(y, -len(self.in_shape))

    def _norm(self) -> float:
        return 1.0
