"""Two-dimensional `Convolution` and `Downsample` on the stencil kernel or the Fourier kernel."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from torchpdhg._images.restoration.cpu.fourier_filter import FourierFilter, is_smooth, next_smooth
from torchpdhg._images.restoration.cpu.planes import PlaneMap, Planes, planes_of, scratch_planes
from torchpdhg._images.restoration.cpu.stencil import Indices, Stencil, make_stencil
from torchpdhg._tensors import Shape, zeros
from torchpdhg.operators import Convolution, Downsample, LinearOperator

FEWEST_FOURIER_PIXELS = 64**2  # Below this, nothing would repay the time to load that kernel.
_MOST_TAPS = 100  # More take longer than a Fourier filter.
_PAD_MODES: dict[str, Any] = {"reflect": "symmetric", "replicate": "edge", "circular": "wrap"}


class FusedOperator(LinearOperator):
    """Stands in for an operator: `forward` sets its target, and `backward` adds to it."""

    def __init__(self, original: LinearOperator, forward: PlaneMap, backward: PlaneMap) -> None:
        super().__init__(original.in_shape, original.out_shape)
        self.forward, self.backward = forward, backward

    def _apply(self, x: Tensor) -> Tensor:
        return _run(self.forward, x, self.out_shape[-2:])

    def _adjoint(self, y: Tensor) -> Tensor:
        return _run(self.backward, y, self.in_shape[-2:])


def fuse_operator(K: LinearOperator, dtype: Any) -> LinearOperator:
    """Return a `FusedOperator` if a kernel serves K, and else K."""
    if type(K) is Downsample and K.spatial_dims == 2:
        return FusedOperator(K, *_downsampling(K, dtype))
    if type(K) is Convolution and K.spatial_dims == 2:
        return FusedOperator(K, *_convolution(K, dtype))
    return K


def extended(size: Shape, margins: Sequence[tuple[int, int]], boundary: str) -> Indices:
    """Lay an image out with margins (before, after) along each axis."""
    rows, columns = (
        np.pad(np.arange(1, length + 1), margin, _PAD_MODES.get(boundary, "constant")) - 1
        for length, margin in zip(size, margins, strict=True)
    )
    return rows, columns


def padding_maps(layout: Indices, dtype: Any) -> tuple[PlaneMap, PlaneMap]:
    """Return the map that copies an image onto a grid, and its adjoint."""
    grid = np.arange(len(layout[0])), np.arange(len(layout[1]))
    forward, backward = _stencil_pair(np.ones((1, 1), dtype), layout, grid)
    return forward.bind, backward.bind


def _stencil_pair(weights: np.ndarray, inlet: Indices, outlet: Indices) -> tuple[Stencil, Stencil]:
    """The adjoint swaps the layouts, and turns the weights round."""
    rows, columns = (
        np.pad(index, width - 1, constant_values=-1)
        for index, width in zip(outlet, weights.shape, strict=True)
    )
    return (
        make_stencil(weights, inlet, outlet, adds=False),
        make_stencil(np.flip(weights), (rows, columns), inlet, adds=True),
    )


def _downsampling(K: Downsample, dtype: Any) -> tuple[PlaneMap, PlaneMap]:
    size, weights = K.in_shape[-2:], np.outer(*K.profiles).astype(dtype)
    margins = [(n, n) for n in np.subtract(weights.shape, K.factor) // 2]
    rows, columns = (
        np.where(np.arange(length - step + 1) % step, -1, np.arange(length - step + 1) // step)
        for length, step in zip(size, K.factor, strict=True)
    )
    forward, backward = _stencil_pair(weights, extended(size, margins, "reflect"), (rows, columns))
    return forward.bind, backward.bind


def _convolution(K: Convolution, dtype: Any) -> tuple[PlaneMap, PlaneMap]:
    size, weights = K.in_shape[-2:], np.flip(K.kernel.numpy()).astype(dtype)
    layout = extended(size, [((n - 1) // 2, n // 2) for n in weights.shape], K.boundary)
    forward, backward = _stencil_pair(weights, layout, (np.arange(size[0]), np.arange(size[1])))
    taps = len(forward.along.weights) + len(forward.across.weights)
    if taps <= _MOST_TAPS or math.prod(size) < FEWEST_FOURIER_PIXELS:
        return forward.bind, backward.bind
    convolution = _FourierConvolution(K, layout, dtype)
    return convolution.forward, convolution.backward


class _FourierConvolution:
    def __init__(self, K: Convolution, layout: Indices, dtype: Any) -> None:
        size = K.in_shape[-2:]
        self._wraps = K.boundary == "circular" and all(map(is_smooth, size))
        self._padded = len(layout[0]), len(layout[1])
        self._pad, self._fold = padding_maps(layout, dtype)
        grid = size if self._wraps else tuple(map(next_smooth, self._padded))
        self._filter = FourierFilter(grid, dtype)
        # The kernel is shifted so that the result starts at the grid's corner.
        origin = [n // 2 if self._wraps else n - 1 for n in K.kernel.shape]
        response = self._filter.scale * self._filter.transform(K.kernel.numpy(), origin)
        self._responses = self._filter.arrange(response), self._filter.arrange(response.conj())

    def forward(self, source: Planes, target: Planes) -> Callable[[], None]:
        if self._wraps:
            return self._filter.bind(self._responses[0], source, target)
        padded = scratch_planes(source, *self._padded)
        return _both(
            self._pad(source, padded), self._filter.bind(self._responses[0], padded, target)
        )

    def backward(self, source: Planes, target: Planes) -> Callable[[], None]:
        if self._wraps:
            return self._filter.bind(self._responses[1], source, target, constant=target)
        padded = scratch_planes(source, *self._padded)
        return _both(
            self._filter.bind(self._responses[1], source, padded), self._fold(padded, target)
        )


def _both(first: Callable[[], None], second: Callable[[], None]) -> Callable[[], None]:
    def run() -> None:
        first()
        second()

    return run


def _run(plane_map: PlaneMap, x: Tensor, size: Shape) -> Tensor:
    result = zeros((*x.shape[:-2], *size), x.dtype, x.device)
    plane_map(planes_of(x.contiguous()), planes_of(result))()
    return result
