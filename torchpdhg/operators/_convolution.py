"""Convolution with a kernel."""

import math
from collections.abc import Sequence
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpdhg._checks import check_choice
from torchpdhg._parameters import may_change
from torchpdhg._tensors import Shape, as_parameter, as_real_tensor, as_shape, widest_dtype
from torchpdhg.operators._blur_metric import (
    cosine_powers,
    is_wide,
    mirrored_metric,
    periodic_metric,
)
from torchpdhg.operators._cosine import cosine_transform
from torchpdhg.operators._imaging import (
    ImageOperator,
    Spectrum,
    nonnegative_norm,
    refuse_channels_last,
)
from torchpdhg.operators._metric import DualMetric
from torchpdhg.operators._stencil import BOUNDARIES, Padding, Stencil, along, window

_ROUNDING = 1e-7  # Of the largest entry: a float32 kernel is symmetric or separable only so far.
_NEARLY_POSITIVE = 1e-4  # Such a share of negative entries is within the margin of the steps.


class Convolution(ImageOperator):
    """A blur: (Ax)[i] = Σ kernel[k]·x[i + size//2 − k], as in `scipy.ndimage.convolve`.

    `size` is the kernel's shape. The output has the shape of x.

    Args:
        kernel: An array with one axis per spatial axis. It is not normalised. It is copied, unless
            it requires a gradient: then it gets one, and the operator follows its changes.
        shape: The image's shape. Axes before the spatial ones are convolved alike.
        boundary: How x goes on past its edge: "reflect" (b a | a b), "replicate" (a a | a b),
            "circular" or "zeros".
        method: "direct", "fft", or "auto" for the one with less work.

    Example:
        >>> Convolution([1.0, 2.0, 3.0], (4,), boundary="zeros")(torch.tensor([0.0, 1, 0, 0]))
        tensor([1., 2., 3., 0.])
    """

    _wanted_method = "auto"

    def __init__(
        self,
        kernel: Any,
        shape: int | Sequence[int],
        boundary: str = "reflect",
        *,
        method: str = "auto",
    ) -> None:
        check_choice("boundary", boundary, BOUNDARIES)
        check_choice("method", method, ("auto", "direct", "fft"))
        shape = as_shape(shape)
        self.kernel, self.boundary = as_real_tensor(kernel, "the kernel"), boundary
        _check_size(tuple(self.kernel.shape), shape)
        dims = self.kernel.ndim
        super().__init__(shape, shape, dims, spare=len(shape) - dims)
        self._size, self._axes = shape[-dims:], tuple(range(-dims, 0))
        self._wanted_method = method
        self._settle()

    def _settle(self) -> None:
        # Autograd can follow the FFT, but not the taps of a stencil.
        self._is_live, self.method = may_change(self.kernel), "fft"
        if self._is_live:
            return
        self.kernel = self.kernel.detach().cpu().to(torch.float64, copy=True)
        as_parameter(self.kernel, "the kernel")
        if not self.kernel.any():
            raise ValueError("the kernel is all zero, so it keeps nothing of the image; check it")
        self.method = self._wanted_method
        if self.method == "auto":
            taps = sum(map(np.count_nonzero, self.factors))
            self.method = "direct" if taps <= _taps_worth_an_fft(math.prod(self._size)) else "fft"

    def _apply(self, x: Tensor) -> Tensor:
        if self.method == "direct":
            return reduce(lambda v, part: part.apply(v), self._stencils, self.padding.apply(x))
        x = x if self.boundary == "circular" else self.padding.apply(x)
        return self._filter(x, False, self._size)

    def _adjoint(self, y: Tensor) -> Tensor:
        if self.method == "direct":
            return self.padding.adjoint(reduce(lambda v, part: part.adjoint(v), self._stencils, y))
        if self.boundary == "circular":
            return self._filter(y, True, self._size)
        return self.padding.adjoint(self._filter(y, True, self._padded))

    def _norm(self) -> Any:
        if self.boundary in ("circular", "zeros"):  # The second is a block of a circulant matrix.
            return self.response.abs().max() * (1 + 1e-12)
        if (spectrum := self.spectrum()) is not None:
            return spectrum.eigenvalues.max().sqrt() * (1 + 1e-6)
        return nonnegative_norm(self.repeated(())) if self.kernel.min() >= 0 else super()._norm()

    def recorded_norm(self) -> Any:
        # A step that takes a zero below zero must not make the bound jump to another method's.
        is_padded = self.boundary in ("reflect", "replicate") and self.spectrum() is None
        negative = -self.kernel.clamp(max=0).sum()
        if is_padded and 0 < negative <= _NEARLY_POSITIVE * self.kernel.sum():
            return nonnegative_norm(self.repeated(()))
        return super().recorded_norm()

    def _dual_metric(self) -> DualMetric | None:
        if self._is_live or not self.is_wide:
            return None
        return self.derived("metric", self._find_metric)

    def spectrum(self) -> Spectrum | None:
        if self.boundary == "circular":
            return Spectrum(
                self._power,
                partial(torch.fft.rfftn, dim=self._axes),
                partial(torch.fft.irfftn, s=self._size, dim=self._axes),
            )
        # The cosines would hide the gradient in the directions that break the symmetry.
        if self.boundary != "reflect" or self._is_live or not _is_even(self.kernel):
            return None
        transform = partial(cosine_transform, dims=self.spatial_dims)
        return Spectrum(self._power, transform, partial(transform, inverse=True))

    def _filter(self, x: Tensor, adjoint: bool, size: Shape) -> Tensor:
        """Convolve on the periodic grid, and return a corner of it."""
        response = self.constant("response", x)
        spectrum = torch.fft.rfftn(x, self.grid, self._axes)
        spectrum = spectrum * (response.conj() if adjoint else response)
        return _corner(torch.fft.irfftn(spectrum, self.grid, self._axes), size)

    @property
    def is_wide(self) -> bool:
        """Internal: whether it spreads a point over so many pixels that it needs a metric."""
        return self.derived("is wide", lambda: is_wide(self.kernel))

    @property
    def padding(self) -> Padding:
        """Internal: how the image is extended."""
        return Padding([((n - 1) // 2, n // 2) for n in self.kernel.shape], self.boundary)

    @property
    def factors(self) -> list[np.ndarray]:
        """Internal: the weights of stencils that, one after the other, make up the kernel."""
        return _factorise(np.flip(self.kernel.numpy()))

    @cached_property
    def _stencils(self) -> list[Stencil]:
        return [Stencil(factor) for factor in self.factors]

    @property
    def _padded(self) -> Shape:
        return tuple(n + width - 1 for n, width in zip(self._size, self.kernel.shape, strict=True))

    @property
    def grid(self) -> Shape:
        """Internal: the size of the periodic grid on which the FFT convolves."""
        if self.boundary == "circular":
            return self._size
        return tuple(_fast_length(size) for size in self._padded)

    @property
    def response(self) -> Tensor:
        """Internal: the kernel's transform, shifted to put the result in the grid's corner."""
        return self.derived("response", self._find_response)

    @property
    def _power(self) -> Tensor:
        return self.derived("power", self._find_power)

    def _find_response(self) -> Tensor:
        grid = self.kernel.new_zeros(self.grid, dtype=widest_dtype(self.kernel.device))
        _corner(grid, self.kernel.shape).copy_(self.kernel)
        circular = self.boundary == "circular"
        shifts = [-(width // 2 if circular else width - 1) for width in self.kernel.shape]
        return torch.fft.rfftn(grid.roll(shifts, self._axes))

    def _find_power(self) -> Tensor:
        if self.boundary == "circular":
            return torch.view_as_real(self.response).square().sum(-1)
        return next(cosine_powers(self.kernel, self._size))

    def _find_metric(self) -> DualMetric:
        if self.boundary == "circular":
            return periodic_metric(self._power)
        return mirrored_metric(self.repeated(()), self.kernel)


def _check_size(size: Shape, shape: Shape) -> None:
    if not 1 <= len(size) <= min(len(shape), 3):
        raise ValueError(
            f"the kernel needs one axis per spatial axis of the image, whose shape is {shape}, "
            f"but it has shape {size}"
        )
    refuse_channels_last(shape, len(size))
    if any(width > n for width, n in zip(size, shape[-len(size) :], strict=True)):
        hint = ", or leave the channels out of the shape" if shape[-1] <= 4 < len(shape) + 2 else ""
        raise ValueError(
            f"the kernel, of shape {size}, is larger than the image, of shape "
            f"{shape[-len(size) :]}; crop the kernel, as measured_kernel(kernel, shape) does{hint}"
        )


def _factorise(kernel: np.ndarray) -> list[np.ndarray]:
    """Split a separable kernel into one factor per axis; any other is its own only factor."""
    peak = np.unravel_index(np.abs(kernel).argmax(), kernel.shape)
    factors = [
        kernel[(*peak[:axis], slice(None), *peak[axis + 1 :])].reshape(along(axis, kernel.ndim, -1))
        / (kernel[peak] if axis else 1.0)
        for axis in range(kernel.ndim)
    ]
    error = np.abs(reduce(np.multiply, factors) - kernel)
    return factors if (error <= 4 * _ROUNDING * np.abs(kernel)).all() else [kernel]


def _fast_length(size: int) -> int:
    """Return the next with no prime factor over 5. The compiler could not follow SciPy's search."""
    while 30**30 % size:
        size += 1
    return size


def _taps_worth_an_fft(pixels: int) -> float:
    # A tap costs a pass over the image and a call; on small images the call is most of it.
    return 8 + 24 * pixels / (pixels + 30_000)


def _is_even(kernel: Tensor) -> bool:
    """Whether the kernel is its own mirror image about its centre along each axis."""
    limit = _ROUNDING * kernel.abs().max()
    return all(
        width % 2 and (kernel - kernel.flip(axis)).abs().max() <= limit
        for axis, width in enumerate(kernel.shape)
    )


def _corner(x: Tensor, size: Sequence[int]) -> Tensor:
    return window(x, (0,) * len(size), size)
