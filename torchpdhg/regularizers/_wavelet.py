"""Sparsity in an orthogonal wavelet basis."""

import math

from torch import Tensor

from torchpdhg._checks import check_count
from torchpdhg._tensors import Parameter, Shape
from torchpdhg.functions import L1, L21, Function
from torchpdhg.regularizers._base import Regularizer
from torchpdhg.regularizers._grid import Grid
from torchpdhg.regularizers._wavelet_filters import low_pass
from torchpdhg.regularizers._wavelet_transform import WaveletTransform


class Wavelet(Regularizer):
    """Σ|Wx|, over all coefficients of an orthogonal wavelet transform W. It keeps fine texture.

    W is PyWavelets' `wavedecn` with `mode="periodization"`, for signals, images and volumes. Where
    a level meets an odd length, the last sample passes to the next level unchanged. With
    `joint_channels`, or of a complex image, |·| is the Euclidean norm over the channels. `spacing`
    has no effect.

    Args:
        name: "haar", or "db1" to "db20" for Daubechies' wavelets. If PyWavelets is installed, also
            its other orthogonal ones, such as "sym8" and "coif2".
        levels: How often the image is halved. By default as often as the filter fits into the
            longest axis, and at least once.

    Example:
        >>> import torch
        >>> Wavelet("haar")(torch.tensor([[3.0, 1.0], [3.0, 1.0]]))  # coefficients of 4 and 2
        tensor(6.0000)
    """

    def __init__(self, name: str = "db4", levels: int | None = None) -> None:
        if not isinstance(name, str):
            raise TypeError(f"the wavelet must be given by its name, such as 'db4', not {name!r}")
        if levels is not None:
            check_count("levels", levels, 1)
        self.name, self.levels = name, None if levels is None else int(levels)
        self._taps = low_pass(name)

    def function(self, grid: Grid) -> Function:
        channels = [axis + 1 for axis in grid.norm_axes[:-1]]
        return L21(dim=channels) if channels else L1()

    def operator(self, grid: Grid) -> WaveletTransform:
        longest, levels = max(grid.spatial_shape), 1
        if self.levels is None:
            while (len(self._taps) - 1) * 2 ** (levels + 1) <= longest:
                levels += 1
        else:
            while levels < self.levels and 2**levels < longest:  # One sample cannot be halved.
                levels += 1
        return WaveletTransform(self._taps, grid.shape, grid.spatial_dims, levels)

    def _weight_for(self, weight: Parameter, grid: Grid, output: Shape) -> Parameter:
        weight, dims = super()._weight_for(weight, grid, output), grid.spatial_dims
        if not isinstance(weight, Tensor) or math.prod(weight.shape[-dims:]) == 1:
            return weight
        whole = weight.expand(*weight.shape[:-dims], *grid.spatial_shape)
        return self.operator(grid).local_means(whole)
