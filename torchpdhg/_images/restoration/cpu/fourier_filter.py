"""Plans the Fourier kernels, and lays gains out for them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from torchpdhg._images.restoration.cpu.butterflies import plan_axis
from torchpdhg._images.restoration.cpu.fft import (
    Pass,
    Relaxation,
    analyse_columns,
    filter_rows,
    synthesise_columns,
)
from torchpdhg._images.restoration.cpu.layout import Indices, Layout
from torchpdhg._llvm.kernel import Packed, Stage
from torchpdhg._llvm.target import lanes
from torchpdhg._tensors import aligned_zeros

FEWEST_FOURIER_PIXELS = 64**2  # Below this, nothing would repay the time to load the kernels.


class FourierFilter:
    """Lays pictures on a grid whose sides are `is_smooth`, filters them, and takes them off.

    Args:
        is_cosine: The grid is reflected at its edges, instead of repeated.

    Attributes:
        scale: The factor that all gains must include.
    """

    def __init__(self, inlet: Indices, outlet: Indices, dtype: Any, is_cosine: bool) -> None:
        self.grid, self._dtype, self._is_cosine = tuple(map(len, inlet)), dtype, is_cosine
        self.scale = 1 / (2 * (1 + is_cosine) * self.grid[0] * self.grid[1])
        self._axes = [Packed(plan_axis(length, dtype)) for length in self.grid]
        self._inlets, self._outlets = (
            [Packed(Layout.of(_even_first(i) if is_cosine else i)) for i in indices]
            for indices in (inlet, outlet)
        )
        self._bands = self.grid[0] // 2 // lanes(dtype) + 1
        self._scratch: dict[tuple[int, int], list[np.ndarray]] = {}

    def response(self, kernel: np.ndarray, origin: Sequence[int]) -> np.ndarray:
        """Return the gains of a convolution, whose kernel is even if the grid is reflected."""
        from scipy import fft

        gains = kernel
        for axis in 1, 0:  # One at a time, since most rows of the grid would be zero.
            length, lines = self.grid[axis], np.moveaxis(gains, axis, -1)
            if self._is_cosine:
                gains = fft.dct(lines[:, origin[axis] :], 1, length + 1)[:, :-1]
            else:
                padded = np.pad(lines, [(0, 0), (0, length - lines.shape[1])])
                gains = fft.fft(np.roll(padded, -origin[axis], 1))
            gains = np.moveaxis(gains, -1, axis)
        return gains

    def arrange(self, gains: np.ndarray) -> np.ndarray:
        """Lay out gains of the grid's shape, perhaps for each sample, as `stages` takes them."""
        size, height = lanes(self._dtype), self.grid[0]
        rows = np.arange(self._bands * size).clip(max=height // 2)
        gains = gains.reshape(-1, *self.grid)
        lower = gains[:, rows]
        parts = [lower.real, lower.imag] if np.iscomplexobj(gains) else [lower]
        if self._is_cosine:
            parts.append(gains[:, -rows])
        table = aligned_zeros(
            (len(gains), self._bands, self.grid[1], len(parts), size), self._dtype
        )
        for k, part in enumerate(parts):
            bands = part.reshape(len(gains), self._bands, size, -1)
            table[:, :, self._axes[1].value.place, k] = bands.swapaxes(2, 3)
        return table.reshape(*table.shape[:3], -1)

    def stages(
        self,
        gains: np.ndarray,
        samples: np.ndarray,
        source: np.ndarray,
        target: np.ndarray,
        parts: int,
        relaxation: Relaxation | None = None,
    ) -> list[Stage]:
        cell, key = 2 * lanes(self._dtype), (parts, source.shape[0] * source.shape[1])
        if key not in self._scratch:
            # One more cell keeps the bands from sharing their sets in the cache.
            columns = -(-max(source.shape[3], target.shape[3]) // cell) * cell + 1
            shapes = (parts, max(self.grid), cell), (key[1], self._bands, columns, cell)
            self._scratch = {key: [aligned_zeros(shape, self._dtype) for shape in shapes]}
        vertical, horizontal = (
            Pass(*plan, self._is_cosine, samples, *self._scratch[key])
            for plan in zip(self._axes, self._inlets, self._outlets, strict=True)
        )
        return [
            analyse_columns(vertical, source),
            filter_rows(horizontal, source, gains, gains.shape[-1] < cell),
            synthesise_columns(vertical, target, relaxation),
        ]


def _even_first(index: np.ndarray) -> np.ndarray:
    return np.append(index[::2], index[1::2][::-1])
