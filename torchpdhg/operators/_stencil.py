"""Padding and weighted sums of shifted copies, each with its adjoint."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpdhg._tensors import Shape

BOUNDARIES = ("reflect", "replicate", "circular", "zeros")


class Padding(NamedTuple):
    """Extends the last axes, each by (before, after) samples."""

    margins: Sequence[tuple[int, int]]
    boundary: str

    def apply(self, x: Tensor) -> Tensor:
        if self.boundary == "zeros":
            return torch.nn.functional.pad(x, [n for pair in self.margins[::-1] for n in pair])
        for axis, margin in self._padded_axes():
            before, after = self._margins(x.shape[axis], margin, x.device)
            x = torch.cat([x.index_select(axis, before), x, x.index_select(axis, after)], axis)
        return x

    def adjoint(self, y: Tensor) -> Tensor:
        for axis, margin in self._padded_axes():
            size = y.shape[axis] - sum(margin)
            head, y, tail = y.split([margin[0], size, margin[1]], axis)
            if self.boundary != "zeros":
                before, after = self._margins(size, margin, y.device)
                y = y.index_add(axis, before, head).index_add_(axis, after, tail)
        return y

    def _padded_axes(self) -> list[tuple[int, tuple[int, int]]]:
        return [item for item in enumerate(self.margins, -len(self.margins)) if any(item[1])]

    def sources(self, size: int, margin: tuple[int, int], device: torch.device) -> Tensor:
        """Say which sample each one of a padded axis copies; −1 stands for zero."""
        # Made on the device, since a copy from the host would wait for it at every product.
        index = torch.arange(-margin[0], size + margin[1], device=device)
        if self.boundary == "zeros":
            return index.where((index >= 0) & (index < size), -1)
        if self.boundary == "replicate":
            return index.clamp(0, size - 1)
        if self.boundary == "circular":
            return index % size
        return torch.minimum(index % (2 * size), (-1 - index) % (2 * size))

    def _margins(self, size: int, margin: tuple[int, int], device: torch.device) -> list[Tensor]:
        index = self.sources(size, margin, device)
        return [index[: margin[0]], index[margin[0] + size :]]


class Stencil:
    """y[i] = Σ weights[k]·x[stride·i + k] over the last axes, wherever x covers the weights."""

    def __init__(self, weights: np.ndarray, strides: Shape | None = None) -> None:
        self._shape, self._strides = weights.shape, strides or (1,) * weights.ndim
        self.taps = [(k.tolist(), float(weights[tuple(k)])) for k in np.argwhere(weights)]

    def apply(self, x: Tensor) -> Tensor:
        axes = zip(x.shape[-len(self._shape) :], self._shape, self._strides, strict=True)
        sizes = [(size - width) // stride + 1 for size, width, stride in axes]
        (corner, weight), *others = self.taps
        y = weight * window(x, corner, sizes, self._strides)
        for corner, weight in others:
            y.add_(window(x, corner, sizes, self._strides), alpha=weight)
        return y

    def adjoint(self, y: Tensor) -> Tensor:
        dims = len(self._shape)
        axes = zip(y.shape[-dims:], self._shape, self._strides, strict=True)
        x = y.new_zeros((*y.shape[:-dims], *((n - 1) * step + width for n, width, step in axes)))
        if torch.compiler.is_compiling() and max(self._strides) == 1:
            # The compiler fuses reads of windows, but not writes to them.
            padded = torch.nn.functional.pad(
                y, [n - 1 for n in self._shape[::-1] for _ in range(2)]
            )
            for corner, weight in self.taps:
                mirrored = [n - 1 - k for n, k in zip(self._shape, corner, strict=True)]
                x = x + weight * window(padded, mirrored, x.shape[-dims:])
            return x
        for corner, weight in self.taps:
            window(x, corner, y.shape[-dims:], self._strides).add_(y, alpha=weight)
        return x


def window(x: Tensor, corner: Sequence[int], sizes: Sequence[int], strides: Shape = ()) -> Tensor:
    """View a box in the last axes, which has `sizes` samples from `corner` on."""
    axes = zip(corner, sizes, strides or (1,) * len(sizes), strict=True)
    index: tuple[Any, ...] = (..., *(slice(k, k + (n - 1) * step + 1, step) for k, n, step in axes))
    return x[index]


def along(axis: int, dims: int, value: int) -> Shape:
    """Return `dims` ones, with `value` at `axis`."""
    return tuple(value if other == axis else 1 for other in range(dims))
