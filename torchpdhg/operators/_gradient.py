"""Forward differences."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpdhg._tensors import as_shape
from torchpdhg.operators._base import LinearOperator


class Gradient(LinearOperator):
    """Forward differences along the last `spatial_dims` axes, the last difference being zero.

    (Dx)ₖ[i] = (x[i + eₖ] − x[i]) / spacingₖ. The direction k is a new axis just before the
    spatial ones: (H, W) maps to (2, H, W), and (C, H, W) with `spatial_dims=2` to (C, 2, H, W).
    The norm is exact.

    Args:
        shape: The shape of x.
        spacing: The distance between samples, for all spatial axes or for each. By default 1.
        spatial_dims: 1, 2 or 3. By default every axis of `shape` is spatial.

    Example:
        >>> import torch
        >>> Gradient((3,), spacing=0.5)(torch.tensor([1.0, 2.0, 4.0]))
        tensor([[2., 4., 0.]])
    """

    def __init__(
        self,
        shape: int | Sequence[int],
        spacing: float | Sequence[float] | None = None,
        *,
        spatial_dims: int | None = None,
    ) -> None:
        shape = as_shape(shape)
        dims = len(shape) if spatial_dims is None else spatial_dims
        if dims not in (1, 2, 3) or dims > len(shape):
            raise ValueError(
                f"spatial_dims must be 1, 2 or 3 and at most the number of axes, but is {dims} "
                f"for shape {shape}"
            )
        if 0 in shape:
            raise ValueError(f"Gradient needs at least one sample, but the shape is {shape}")
        super().__init__(shape, (*shape[:-dims], dims, *shape[-dims:]))
        steps: Any = (1.0,) if spacing is None else spacing
        if not (isinstance(steps, tuple) and all(isinstance(step, float) for step in steps)):
            steps = np.asarray(steps, dtype=float).ravel().tolist()  # The compiler cannot follow.
        if len(steps) not in (1, dims) or not all(0 < step < math.inf for step in steps):
            raise ValueError(
                f"spacing must be one positive number or {dims} of them, but is {spacing}"
            )
        self.spatial_dims = dims
        self.spacing: tuple[float, ...] = tuple(steps * (dims // len(steps)))

    def _apply(self, x: Tensor) -> Tensor:
        dims = self.spatial_dims
        if torch.compiler.is_compiling():
            axes = enumerate(self.spacing, start=-dims)
            return torch.stack([_pad(x.diff(dim=k) / step, k, 0, 1) for k, step in axes], -dims - 1)
        y = x.new_zeros((*x.shape[:-dims], dims, *x.shape[-dims:]))
        for axis, step in enumerate(self.spacing, start=-dims):
            difference = x.diff(dim=axis)
            target = y.select(-dims - 1, axis).narrow(axis, 0, x.shape[axis] - 1)
            target.copy_(difference if step == 1 else difference / step)
        return y

    def _adjoint(self, y: Tensor) -> Tensor:
        dims = self.spatial_dims
        x = y.new_zeros(y.shape[: -dims - 1] + y.shape[-dims:])
        for axis, step in enumerate(self.spacing, start=-dims):
            inner = y.shape[axis] - 1
            flux = y.select(-dims - 1, axis).narrow(axis, 0, inner)
            if torch.compiler.is_compiling():
                x = x + (_pad(flux, axis, 1, 0) - _pad(flux, axis, 0, 1)) / step
                continue
            x.narrow(axis, 0, inner).sub_(flux, alpha=1 / step)
            x.narrow(axis, 1, inner).add_(flux, alpha=1 / step)
        return x

    def _norm(self) -> float:
        # DᵀD is the Laplacian with reflecting borders, whose eigenvectors are cosines.
        axes = zip(self.in_shape[-self.spatial_dims :], self.spacing, strict=True)
        return math.hypot(*(2 * math.sin(math.pi * (n - 1) / (2 * n)) / step for n, step in axes))


def _pad(x: Tensor, axis: int, before: int, after: int) -> Tensor:
    """Add zeros. The compiler fuses this, unlike the writes in place that are faster without it."""
    return torch.nn.functional.pad(x, [0, 0] * (-1 - axis) + [before, after])
