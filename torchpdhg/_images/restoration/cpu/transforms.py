"""The transforms of a proof, on the CPU kernels."""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
from torch import Tensor

from torchpdhg._images.restoration.cpu.butterflies import is_smooth
from torchpdhg._images.restoration.cpu.fourier_filter import FourierFilter, repays_kernels
from torchpdhg._images.restoration.cpu.operators import Product, multiply
from torchpdhg._images.restoration.proof.transforms import Transforms
from torchpdhg._tensors import NUMPY_DTYPES, Shape
from torchpdhg.operators import Convolution, LinearOperator


class FusedTransforms(Transforms):
    def __init__(self, operator: LinearOperator) -> None:
        self._operator = operator

    def operator(self, K: LinearOperator) -> LinearOperator:
        if isinstance(K, Convolution) and K.spatial_dims == 3:
            return self._operator if repays_kernels(K.grid, for_proof=True) else K
        return self._operator

    def divider(self, eigenvalues: Tensor, dims: int) -> Callable[[Tensor], Tensor]:
        size = tuple(eigenvalues.shape[-dims:])
        if not (repays_kernels(size, for_proof=True) and all(map(is_smooth, size))):
            return super().divider(eigenvalues, dims)

        @cache
        def product(dtype: Any, shape: Shape) -> Product:
            whole = [np.arange(length) for length in size]
            fourier = FourierFilter(whole, whole, dtype, is_cosine=True)
            gains = np.broadcast_to(fourier.scale / eigenvalues.numpy(), shape)
            return partial(fourier.stages, fourier.arrange(gains))

        def divide(x: Tensor) -> Tensor:
            pictures = math.prod(x.shape[:-dims])
            return multiply(product(NUMPY_DTYPES[x.dtype], x.shape), x, size[-2:], pictures)

        return divide
