"""An orthogonal wavelet transform for any size."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchpdhg._tensors import Shape
from torchpdhg.operators._imaging import ImageOperator
from torchpdhg.regularizers._inverse import HasInverse, Inverse, OrthogonalInverse

# The outputs of one small matrix product. More multiply more zeros, and fewer copy more samples.
_BLOCK = 16


class WaveletTransform(ImageOperator, HasInverse):
    """The periodic transform, with each coefficient stored in place of a sample.

    A level splits each axis into low frequencies at the even indices and high ones at the odd. The
    next level works on the entries whose indices are all even. Where a length is odd, its last
    sample joins the low frequencies unchanged, which keeps the transform square and orthogonal.
    """

    def __init__(self, taps: Sequence[float], shape: Shape, spatial_dims: int, levels: int) -> None:
        super().__init__(shape, shape, spatial_dims, spare=len(shape) - spatial_dims)
        self._taps, self._levels = tuple(taps), levels

    def _apply(self, x: Tensor) -> Tensor:
        return self._analyse(x, self.constant("_analysis", x), self._levels)

    def _adjoint(self, y: Tensor) -> Tensor:
        return self._synthesise(y, self.constant("_synthesis", y), self._levels)

    def local_means(self, x: Tensor) -> Tensor:
        """Average x over the place where each coefficient's wavelet has its energy."""
        return self._analyse(x, self.constant("_analysis", x).square(), self._levels)

    def _norm(self) -> float:
        return 1.0

    def inverse(self) -> Inverse:
        return OrthogonalInverse(self)

    def _analyse(self, x: Tensor, band: Tensor, levels: int) -> Tensor:
        y, low = self._filter(x, band), self._low
        if levels > 1:
            y[low] = self._analyse(y[low].clone(), band, levels - 1)
        return y

    def _synthesise(self, y: Tensor, band: Tensor, levels: int) -> Tensor:
        if levels > 1:
            coarse, y = self._synthesise(y[self._low], band, levels - 1), y.clone()
            y[self._low] = coarse
        return self._filter(y, band)

    def _filter(self, x: Tensor, band: Tensor) -> Tensor:
        for axis in range(-self.spatial_dims, 0):
            x = _filter_axis(x, band, axis)
        return x

    @property
    def _low(self) -> tuple:
        return (..., *[slice(None, None, 2)] * self.spatial_dims)

    @property
    def _analysis(self) -> Tensor:
        return self._entries(*self._positions())

    @property
    def _synthesis(self) -> Tensor:
        return self._entries(*self._positions()[::-1])

    def _positions(self) -> tuple[Tensor, Tensor]:
        """Return those of a block's outputs as a column, and those of its inputs as a row."""
        reach = len(self._taps) // 2
        inputs = torch.arange(-reach, _BLOCK + reach, device="cpu")
        return torch.arange(_BLOCK, device="cpu")[:, None], inputs

    def _entries(self, coefficient: Tensor, sample: Tensor) -> Tensor:
        """Return entries of one level's matrix, which is aligned as in PyWavelets."""
        low, size = self._taps, len(self._taps)
        high = [tap * (-1) ** k for k, tap in enumerate(low[::-1])]
        filters = torch.tensor([[*low, 0.0], [*high, 0.0]], dtype=torch.float64, device="cpu")
        tap = sample - (coefficient - coefficient % 2) + size // 2 - 1
        return filters[coefficient % 2, tap.where((tap >= 0) & (tap < size), size)]


def _filter_axis(x: Tensor, band: Tensor, axis: int) -> Tensor:
    """Multiply by a periodic banded matrix, of which `band` is one block of rows."""
    size, window = x.shape[axis], band.shape[1]
    if size == 1:
        return x.clone()
    even, after = size - size % 2, math.prod(x.shape[axis:][1:])
    reach, length = (window - _BLOCK) // 2, (even + _BLOCK - 1) // _BLOCK * _BLOCK
    lines = x.reshape(math.prod(x.shape[:axis]), size, after)
    period = lines[:, :even]
    turns = (length - even + reach + even - 1) // even  # more than one if the filter is the longer
    ring = period if turns == 1 else period.repeat(1, turns, 1)
    pieces = [ring[:, -reach:], period, ring[:, : length - even + reach]]
    windows = torch.cat(pieces, 1).unfold(1, window, _BLOCK)
    blocks = windows.reshape(-1, window) @ band.T if after == 1 else band @ windows.mT
    result = blocks.reshape(len(lines), length, after)[:, :even]
    if size > even:
        result = torch.cat([result, lines[:, even:]], 1)
    return result.reshape(x.shape)
