"""Anti-aliased reduction of an image's size."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from torch import Tensor

from torchpdhg._checks import check_choice
from torchpdhg._tensors import as_shape
from torchpdhg.operators._imaging import ImageOperator, refuse_channels_last
from torchpdhg.operators._stencil import Padding, Stencil, along

FILTERS = ("bicubic", "area")


class Downsample(ImageOperator):
    """Filters an image, and keeps one sample at the centre of each block of `factor` pixels.

    (..., H, W) maps to (..., H/factor, W/factor).

    Args:
        shape: The shape of the large image, a multiple of `factor` along each spatial axis.
        factor: A whole number, for all spatial axes or for each.
        filter: "bicubic" is the filter of Pillow's `resize` and of torch's anti-aliased
            `interpolate`, with the image reflected at its edge. "area" is the mean of each block.
        spatial_dims: How many of the last axes shrink. By default as many as `factor` has, or 2.

    Example:
        >>> import torch
        >>> Downsample((2, 4), 2, filter="area")(torch.arange(8.0).reshape(2, 4))
        tensor([[2.5000, 4.5000]])
    """

    def __init__(
        self,
        shape: int | Sequence[int],
        factor: int | Sequence[int],
        *,
        filter: str = "bicubic",
        spatial_dims: int | None = None,
    ) -> None:
        check_choice("filter", filter, FILTERS)
        shape, given = as_shape(shape), np.asarray(factor)
        dims = spatial_dims or (given.size if given.ndim else min(len(shape), 2))
        whole = given.dtype.kind in "iuf" and ((given >= 1) & (given % 1 == 0)).all()
        if not whole or given.shape not in ((), (dims,)) or not 0 < dims <= len(shape):
            raise ValueError(
                f"factor must be a whole number, 1 or more, for all spatial axes of shape {shape} "
                f"or for each, but is {factor}"
            )
        refuse_channels_last(shape, dims)
        self.factor: tuple[int, ...] = tuple(map(int, np.broadcast_to(given, dims)))
        sizes, left_over = np.divmod(shape[-dims:], self.factor)
        if left_over.any():
            raise ValueError(
                f"the image's size {shape[-dims:]} is not a multiple of the factor {self.factor}; "
                "give the shape of the large image, and crop it if need be"
            )
        super().__init__(shape, (*shape[:-dims], *sizes), dims, spare=len(shape) - dims)
        self.profiles = [_profile(filter, step).tolist() for step in self.factor]

    @cached_property
    def _passes(self) -> list[tuple[Padding, Stencil]]:
        passes, dims = [], self.spatial_dims
        for axis, (step, profile) in enumerate(zip(self.factor, self.profiles, strict=True)):
            margins = [((len(profile) - step) // 2 * (axis == k),) * 2 for k in range(dims)]
            stencil = Stencil(np.reshape(profile, along(axis, dims, -1)), along(axis, dims, step))
            passes.append((Padding(margins, "reflect"), stencil))
        return passes

    def _apply(self, x: Tensor) -> Tensor:
        for padding, stencil in self._passes:
            x = stencil.apply(padding.apply(x))
        return x

    def _adjoint(self, y: Tensor) -> Tensor:
        for padding, stencil in reversed(self._passes):
            y = padding.adjoint(stencil.adjoint(y))
        return y

    def _norm(self) -> float:
        # Along an axis, AAᵀ is the filter's autocorrelation at the coarse lags, with reflection.
        squared = 1.0
        for step, profile in zip(self.factor, self.profiles, strict=True):
            lags = np.correlate(profile, profile, "full")[len(profile) - 1 :: step]
            waves = np.cos(np.outer(np.linspace(0, np.pi, 1025), np.arange(len(lags))))
            squared *= (2 * waves @ lags - lags[0]).max()
        return float(np.sqrt(squared)) * (1 + 1e-5)


def _profile(filter: str, step: int) -> np.ndarray:
    if filter == "area" or step == 1:
        return np.full(step, 1 / step)
    width = step + 2 * (3 * step // 2)
    t = np.abs(np.arange(width) - (width - 1) / 2) / step
    # Keys' cubic with a = −½.
    weights = np.where(t < 1, (1.5 * t - 2.5) * t**2 + 1, -0.5 * (t - 1) * (t - 2) ** 2)
    return weights / weights.sum()
