"""The prox of ½‖Kx − data‖² on the Fourier kernels.

It is a convolution with the impulse response of 1/(1 + τ|K|²), under K's own boundary rule. That
response dies away quickly. So an image whose size does not suit the kernels is extended as far as
the response is above rounding.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchpdhg._images.least_squares import LeastSquares
from torchpdhg._images.restoration.cpu.butterflies import is_smooth, next_smooth
from torchpdhg._images.restoration.cpu.fft import Relaxation
from torchpdhg._images.restoration.cpu.fourier_filter import (
    FourierFilter,
    all_frequencies,
    repays_kernels,
)
from torchpdhg._images.restoration.cpu.layout import extended, planes_of
from torchpdhg._images.restoration.cpu.operators import filled, multiply
from torchpdhg._llvm.kernel import Stage
from torchpdhg._tensors import NUMPY_DTYPES, Parameter
from torchpdhg.operators import Convolution, Fourier

_NOISE_FLOOR = 1e-14  # of an impulse response that is worked out in float64
_ROOM = 1.5  # A grid is planned for so much longer a step, since balancing may ask for it.


class _Grid(NamedTuple):
    """A grid on which the prox is exact, for steps up to `longest_step`."""

    filter: FourierFilter
    eigenvalues: np.ndarray  # of KᵀK, in the kernels' layout
    adjoint: np.ndarray  # likewise, the gains that turn what is `_unfiltered` into Kᵀdata
    longest_step: float


class AffineProx(NamedTuple):
    """The prox for each sample's step: a filter, plus a constant."""

    steps: np.ndarray
    grid: _Grid
    gains: np.ndarray
    constant: Tensor

    def stages(
        self, factors: np.ndarray, samples: np.ndarray, moved: np.ndarray, x: np.ndarray, parts: int
    ) -> list[Stage]:
        """Return what relaxes x towards the prox at `moved`, by each round's factor."""
        relaxation = Relaxation(planes_of(self.constant, len(self.steps)), factors)
        return self.grid.filter.stages(self.gains, samples, moved, x, parts, relaxation)

    def apply(self, x: Tensor) -> Tensor:
        return multiply(partial(self.stages, np.ones(1)), x, x.shape[-2:], len(self.steps))


def fuse_least_squares(f: LeastSquares) -> LeastSquares:
    """Return a `FusedLeastSquares` if the kernels may serve f, and else f."""
    K: Any = f.operator
    dims, size = K.spatial_dims, K.in_shape[-K.spatial_dims :]
    if not repays_kernels(size):
        return f
    fits = all(map(is_smooth, size))
    real_mri = type(K) is Fourier and not K.complex_image and dims == 2 and fits
    is_blur = type(K) is Convolution and (dims == 2 or fits)
    return FusedLeastSquares(f) if real_mri or is_blur else f


class FusedLeastSquares(LeastSquares):
    def __init__(self, original: LeastSquares) -> None:
        self._original, self._dtype = original, NUMPY_DTYPES[original.data.dtype]
        self.operator, self.data = original.operator, original.data
        # Kᵀdata is taken within the filter where that can be done. Beforehand, its rounding would
        # push on the frequencies that K nearly loses, and harder than a small weight holds them.
        is_mri = isinstance(self.operator, Fourier)
        self._unfiltered = self.operator.adjoint(self.data) if is_mri else self.data
        self._last: AffineProx | None = None

    def filter(self, step: Parameter) -> Callable[[Tensor], Tensor]:
        fused = self.fused_prox(step)
        return self._original.filter(step) if fused is None else fused.apply

    def fused_prox(self, step: Parameter) -> AffineProx | None:
        """Return the prox for each sample's step, unless its impulse response is too long."""
        K: Any = self.operator
        ones, last = (1,) * (K.spatial_dims + 1), self._last
        steps = np.array(np.asarray(step), self._dtype).reshape(-1, *ones)
        if last and np.array_equal(steps, last.steps):
            return last
        fits = last and steps.max() <= last.grid.longest_step
        grid = last.grid if last and fits else self._grid_for(_ROOM * float(steps.max()))
        if grid is None:
            return None
        gains = grid.filter.scale / (1 + steps * grid.eigenvalues)
        # The data is filtered apart from x, since step·Kᵀdata is large enough to drown x's digits.
        of_data = np.tile(steps * gains, grid.adjoint.shape[-1] // gains.shape[-1]) * grid.adjoint
        source = self._unfiltered
        constant = multiply(
            partial(grid.filter.stages, of_data), source, source.shape[-2:], len(steps)
        )
        self._last = AffineProx(steps, grid, gains, constant)
        return self._last

    def _grid_for(self, step: float) -> _Grid | None:
        K: Any = self._original.operator
        size = K.in_shape[-K.spatial_dims :]
        whole = [np.arange(length) for length in size]
        if isinstance(K, Fourier):
            fourier = FourierFilter(whole, whole, self._dtype, is_cosine=False)
            half = self._original.spectrum.eigenvalues.numpy()
            eigenvalues = fourier.arrange(all_frequencies(half, size))
            return _Grid(fourier, eigenvalues, np.sign(eigenvalues), math.inf)
        grid = [
            length if is_smooth(length) else _extended_length(K, axis, step, self._dtype)
            for axis, length in enumerate(size)
        ]
        if not all(grid):
            return None
        is_cosine, spare = K.boundary == "reflect", np.subtract(grid, size)
        # The image is in the corner, so the margins before it wrap round to the far end.
        margins = [(0, n) if is_cosine else (n // 2, n - n // 2) for n in spare]
        pairs = zip(extended(size, margins, K.boundary), margins, strict=True)
        inlet = [np.roll(index, -before) for index, (before, _) in pairs]
        fourier = FourierFilter(inlet, filled(whole, grid), self._dtype, is_cosine)
        gains = fourier.response(K.kernel.numpy(), [n // 2 for n in K.kernel.shape])
        power, adjoint = fourier.arrange(np.abs(gains) ** 2), fourier.arrange(gains.conj())
        return _Grid(fourier, power, adjoint, step if spare.any() else math.inf)


def _extended_length(K: Convolution, axis: int, step: float, dtype: Any) -> int:
    """Return the side of the grid that a picture needs, or zero if it is over twice its own."""
    kernel, length = K.kernel.numpy().swapaxes(axis, 1), K.in_shape[axis - 2]
    # The impulse response along this axis, at a sample of the frequencies across it.
    lines, far = np.fft.rfft(kernel, 4 * len(kernel), axis=0), 2 * length
    power = np.abs(np.fft.fft(lines, next_smooth(2 * far))) ** 2
    response = np.abs(np.fft.ifft(1 / (1 + step * power))).max(axis=0)[:far]
    telling = np.flatnonzero(response > max(np.finfo(dtype).eps / 4, _NOISE_FLOOR))
    reach = int(telling.max(initial=0)) + kernel.shape[1] // 2
    # A reflected grid has a false edge at one end only, and a periodic one at both.
    margin = reach if K.boundary == "reflect" else 2 * reach
    return next_smooth(length + margin) if margin <= length else 0
