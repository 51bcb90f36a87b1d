"""`Convolution` and `Downsample` on the stencil kernel or the Fourier kernels."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
from torch import Tensor

from torchpdhg._images.restoration.cpu.butterflies import is_smooth, next_smooth
from torchpdhg._images.restoration.cpu.fourier_filter import FourierFilter, repays_kernels
from torchpdhg._images.restoration.cpu.layout import Indices, extended, planes_of
from torchpdhg._images.restoration.cpu.stencil import Stencil, count_taps, make_stencil
from torchpdhg._llvm.kernel import Stage
from torchpdhg._llvm.stages import run, threads_for
from torchpdhg._tensors import NUMPY_DTYPES, Shape, zeros
from torchpdhg.operators import Convolution, Downsample, LinearOperator

_MOST_TAPS = 60  # More take longer than a Fourier filter.
_MOST_TAPS_IF_SMALL = 400  # On a small picture, fewer would not repay the loading of that filter.

# (samples, source, target, parts) ↦ what sets the target's pictures of those samples
Product = Callable[[np.ndarray, np.ndarray, np.ndarray, int], list[Stage]]


class FusedOperator(LinearOperator):
    """Stands in for an operator. `products` gives it and its adjoint in a NumPy precision."""

    def __init__(self, original: Any, plan: Callable[[Any, Any], tuple[Product, Product]]) -> None:
        super().__init__(original.in_shape, original.out_shape)
        self.products, self._original = cache(partial(plan, original)), original

    def _apply(self, x: Tensor) -> Tensor:
        return multiply(self.products(NUMPY_DTYPES[x.dtype])[0], x, self.out_shape[-2:])

    def _adjoint(self, y: Tensor) -> Tensor:
        return multiply(self.products(NUMPY_DTYPES[y.dtype])[1], y, self.in_shape[-2:])

    def _norm(self) -> float:
        return self._original.norm()


def multiply(product: Product, x: Tensor, size: Shape, samples: int = 1) -> Tensor:
    """Return pictures of that size. A small product gets one thread, as torch's may be spinning."""
    result, parts = zeros((*x.shape[:-2], *size), x.dtype, x.device), threads_for(x.numel())
    source, target = planes_of(x.contiguous(), samples), planes_of(result, samples)
    run(product(np.arange(samples), source, target, parts), parts)
    return result


def fuse_operator(K: LinearOperator) -> LinearOperator:
    """Return a `FusedOperator` if a kernel serves K, and else K."""
    if type(K) is Downsample and K.spatial_dims == 2:
        return FusedOperator(K, _downsampling)
    if type(K) is Convolution and K.spatial_dims == 2:
        return FusedOperator(K, _convolution)
    if type(K) is Convolution and K.spatial_dims == 3 and K.method == "fft":
        return FusedOperator(K, _convolution) if repays_kernels(K.grid) else K
    return K


def _stencil_pair(weights: np.ndarray, inlet: Indices, outlet: Indices) -> tuple[Stencil, Stencil]:
    """The adjoint swaps the layouts, and turns the weights round."""
    padded = [
        np.pad(index, width - 1, constant_values=-1)
        for index, width in zip(outlet, weights.shape, strict=True)
    ]
    return make_stencil(weights, inlet, outlet), make_stencil(np.flip(weights), padded, inlet)


def _downsampling(K: Downsample, dtype: Any) -> tuple[Product, Product]:
    size, weights = K.in_shape[-2:], np.outer(*K.profiles).astype(dtype)
    margins = [(n, n) for n in np.subtract(weights.shape, K.factor) // 2]
    outlet = [
        np.where(np.arange(length - step + 1) % step, -1, np.arange(length - step + 1) // step)
        for length, step in zip(size, K.factor, strict=True)
    ]
    forward, backward = _stencil_pair(weights, extended(size, margins, "reflect"), outlet)
    return forward.stages, backward.stages


def _convolution(K: Convolution, dtype: Any) -> tuple[Product, Product]:
    size, kernel = K.in_shape[-K.spatial_dims :], K.kernel.numpy()
    inlet = extended(size, [((n - 1) // 2, n // 2) for n in kernel.shape], K.boundary)
    outlet: Indices = [np.arange(length) for length in size]
    if K.spatial_dims == 2:
        weights, is_small = np.flip(kernel).astype(dtype), not repays_kernels(size)
        if count_taps(weights) <= (_MOST_TAPS_IF_SMALL if is_small else _MOST_TAPS):
            forward, backward = _stencil_pair(weights, inlet, outlet)
            return forward.stages, backward.stages

    # The kernel is shifted so that the result starts at the grid's corner.
    origin = [n - 1 for n in kernel.shape]
    if K.boundary == "circular" and all(map(is_smooth, size)):
        inlet, origin = outlet, [n // 2 for n in kernel.shape]
    grid = [next_smooth(len(index)) for index in inlet]
    inlet, outlet = (filled(indices, grid) for indices in (inlet, outlet))
    there = FourierFilter(inlet, outlet, dtype, is_cosine=False)
    back = FourierFilter(outlet, inlet, dtype, is_cosine=False)
    gains = there.scale * there.response(kernel, origin)
    return partial(there.stages, there.arrange(gains)), partial(
        back.stages, back.arrange(gains.conj())
    )


def filled(indices: Indices, grid: Shape | list[int]) -> Indices:
    """Add zeros up to the size of a grid."""
    pairs = zip(indices, grid, strict=True)
    return [np.pad(index, (0, length - len(index)), constant_values=-1) for index, length in pairs]
