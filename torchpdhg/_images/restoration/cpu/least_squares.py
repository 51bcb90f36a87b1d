"""The prox of ½‖Kx − data‖² on the Fourier kernel.

It is a convolution with the impulse response of 1/(1 + τ|K|²), under K's own boundary rule. That
response dies away quickly. So an image that reflects, or whose size does not suit the kernel, is
extended as far as the response is above rounding, and then filtered as if it were periodic.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchpdhg._images.least_squares import LeastSquares
from torchpdhg._images.restoration.cpu.fourier_filter import FourierFilter, is_smooth, next_smooth
from torchpdhg._images.restoration.cpu.operators import (
    FEWEST_FOURIER_PIXELS,
    extended,
    fuse_operator,
    padding_maps,
)
from torchpdhg._images.restoration.cpu.planes import (
    PlaneMap,
    Planes,
    Stage,
    active_planes,
    planes_of,
    scratch_planes,
)
from torchpdhg._tensors import NUMPY_DTYPES, Parameter, zeros
from torchpdhg.operators import Convolution, Fourier

_NOISE_FLOOR = 1e-14  # of an impulse response that is worked out in float64
_ROOM = 1.5  # A grid is planned for so much longer a step, since balancing may ask for it.


class _Grid(NamedTuple):
    """A periodic grid on which the prox is exact, for steps up to `longest_step`."""

    filter: FourierFilter
    eigenvalues: np.ndarray  # of KᵀK, in the kernel's layout
    adjoint: np.ndarray  # likewise, the response that turns what is `_unfiltered` into Kᵀdata
    extend: PlaneMap | None  # None if the grid is the image
    longest_step: float

    def bind(
        self, gain: np.ndarray, source: Planes, target: Planes, constant: Planes | None = None
    ) -> Stage:
        if self.extend is None:
            return self.filter.bind(gain, source, target, constant)
        padded = scratch_planes(source, *self.filter.grid)
        pad, finish = self.extend(source, padded), self.filter.bind(gain, padded, target, constant)

        def run(relaxation: float) -> None:
            pad()
            finish(relaxation)

        return run


class AffineProx(NamedTuple):
    """The prox for each sample's step: a filter, plus a constant."""

    steps: np.ndarray
    grid: _Grid
    gain: np.ndarray
    constant: Planes

    def bind(self, x: Tensor, moved: Tensor, active: np.ndarray) -> Stage:
        """Return the stage that relaxes x towards the prox at `moved`."""
        source, target = active_planes(moved, active), active_planes(x, active)
        return self.grid.bind(self.gain, source, target, self.constant.only(active))

    def apply(self, x: Tensor) -> Tensor:
        result = zeros(x.shape, x.dtype, x.device)
        self.bind(result, x.contiguous(), np.ones(len(self.steps), bool))(1.0)
        return result


def fuse_least_squares(f: LeastSquares) -> LeastSquares:
    """Return a `FusedLeastSquares` if the kernel may serve f, and else f."""
    K: Any = f.operator
    size = K.in_shape[-2:]
    if K.spatial_dims != 2 or math.prod(size) < FEWEST_FOURIER_PIXELS:
        return f
    real_mri = type(K) is Fourier and not K.complex_image and all(map(is_smooth, size))
    return FusedLeastSquares(f) if real_mri or type(K) is Convolution else f


class FusedLeastSquares(LeastSquares):
    def __init__(self, original: LeastSquares) -> None:
        self._original, self._dtype = original, NUMPY_DTYPES[original.data.dtype]
        self.operator, self.data = fuse_operator(original.operator, self._dtype), original.data
        # Kᵀdata is taken within the filter where that can be done. Beforehand, its rounding would
        # push on the frequencies that K nearly loses, and harder than a small weight holds them.
        is_mri = isinstance(self.operator, Fourier)
        unfiltered = self.operator.adjoint(self.data) if is_mri else self.data
        self._unfiltered = unfiltered.contiguous()
        self._last: AffineProx | None = None

    def filter(self, step: Parameter) -> Callable[[Tensor], Tensor]:
        fused = self.fused_prox(step)
        return self._original.filter(step) if fused is None else fused.apply

    def fused_prox(self, step: Parameter) -> AffineProx | None:
        """Return the prox for each sample's step, unless its impulse response is too long."""
        steps, last = np.array(np.asarray(step), self._dtype).reshape(-1, 1, 1, 1), self._last
        if last and np.array_equal(steps, last.steps):
            return last
        fits = last and steps.max() <= last.grid.longest_step
        grid = last.grid if last and fits else self._grid_for(_ROOM * float(steps.max()))
        if grid is None:
            return None
        gain = grid.filter.scale / (1 + steps * grid.eigenvalues)
        # The data is filtered apart from x, since step·Kᵀdata is large enough to drown x's digits.
        response = np.tile(steps * gain, grid.adjoint.shape[-1] // gain.shape[-1]) * grid.adjoint
        source = planes_of(self._unfiltered, len(steps))
        constant = scratch_planes(source, source.height, source.width)
        grid.bind(response, source, constant)(1.0)
        self._last = AffineProx(steps, grid, gain, constant)
        return self._last

    def _grid_for(self, step: float) -> _Grid | None:
        K: Any = self._original.operator
        size = K.in_shape[-2:]
        if isinstance(K, Fourier):
            fourier, power = FourierFilter(size, self._dtype), self._original.spectrum.eigenvalues
            eigenvalues = fourier.arrange(power.numpy())
            return _Grid(fourier, eigenvalues, np.sign(eigenvalues), None, math.inf)
        rows, columns = (_extended_length(K, axis, step, self._dtype) for axis in (0, 1))
        if rows is None or columns is None:
            return None
        fourier = FourierFilter((rows, columns), self._dtype)
        wraps = K.boundary == "circular" and fourier.grid == size
        centre = [n // 2 for n in K.kernel.shape]
        response = K.response.numpy() if wraps else fourier.transform(K.kernel.numpy(), centre)
        adjoint = fourier.arrange(response.conj())
        real, imaginary = np.split(adjoint, 2, axis=-1)
        eigenvalues = real**2 + imaginary**2
        if wraps:
            return _Grid(fourier, eigenvalues, adjoint, None, math.inf)
        # The image is in the corner, so the margins before it wrap round to the far end.
        margins = [(n // 2, n - n // 2) for n in np.subtract(fourier.grid, size)]
        down, across = extended(size, margins, K.boundary)
        layout = np.roll(down, -margins[0][0]), np.roll(across, -margins[1][0])
        return _Grid(fourier, eigenvalues, adjoint, padding_maps(layout, self._dtype)[0], step)


def _extended_length(K: Convolution, axis: int, step: float, dtype: Any) -> int | None:
    """Return the side of the grid that the prox needs, or None if it is over twice the image's."""
    kernel, length = K.kernel.numpy().swapaxes(axis, 1), K.in_shape[axis - 2]
    if K.boundary == "circular" and is_smooth(length):
        return length
    # The impulse response along this axis, at a sample of the frequencies across it.
    lines = np.fft.rfft(kernel, 4 * len(kernel), axis=0)
    power = np.abs(np.fft.fft(lines, next_smooth(2 * length))) ** 2
    response = np.abs(np.fft.ifft(1 / (1 + step * power))).max(axis=0)[:length]
    telling = np.flatnonzero(response > max(np.finfo(dtype).eps / 4, _NOISE_FLOOR))
    reach = int(telling.max(initial=0)) + kernel.shape[1] // 2
    return next_smooth(length + 2 * reach) if 2 * reach <= length else None
