"""Plans the Fourier kernels, and lays gains out for them."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchpdhg._images.restoration.cpu.butterflies import plan_axis
from torchpdhg._images.restoration.cpu.fft import (
    Pass,
    Relaxation,
    analyse_columns,
    filter_rows,
    filter_slabs,
    synthesise_columns,
)
from torchpdhg._images.restoration.cpu.layout import Indices, Layout
from torchpdhg._llvm.kernel import Packed, Stage
from torchpdhg._llvm.target import lanes
from torchpdhg._tensors import aligned_zeros

# Below these, nothing would repay the time to load the kernels. A volume's take two seconds to
# compile, so the few products of a proof get their own only in a large one.
_FEWEST_PIXELS, _FEWEST_VOXELS, _FEWEST_VOXELS_TO_PROVE = 2**12, 2**15, 2**19


def repays_kernels(size: Sequence[int], for_proof: bool = False) -> bool:
    voxels = _FEWEST_VOXELS_TO_PROVE if for_proof else _FEWEST_VOXELS
    return len(size) > 1 and math.prod(size) >= (_FEWEST_PIXELS if len(size) == 2 else voxels)


class FourierFilter:
    """Lays pictures or volumes on a grid of `is_smooth` sides, filters them, and takes them off.

    Args:
        is_cosine: The grid is reflected at its edges, instead of repeated.

    Attributes:
        scale: The factor that all gains must include.
    """

    def __init__(self, inlet: Indices, outlet: Indices, dtype: Any, is_cosine: bool) -> None:
        self.grid, self._dtype, self._is_cosine = tuple(map(len, inlet)), dtype, is_cosine
        self.scale = 1 / (2 * (1 + is_cosine) ** (len(inlet) - 1) * math.prod(self.grid))
        self._axes = [Packed(plan_axis(length, dtype)) for length in self.grid]
        self._inlets, self._outlets = (
            [Packed(Layout.of(_even_first(i) if is_cosine else i)) for i in indices]
            for indices in (inlet, outlet)
        )
        self._bands = self.grid[-2] // 2 // lanes(dtype) + 1
        self._depth = int(inlet[0].max()) + 1 if len(inlet) == 3 else 0
        self._scratch: dict[tuple[int, int], list[np.ndarray]] = {}

    def response(self, kernel: np.ndarray, origin: Sequence[int]) -> np.ndarray:
        """Return the gains of a convolution, whose kernel is even if the grid is reflected.

        If it is repeated, the upper half of the vertical frequencies is left out.
        """
        from scipy import fft

        gains = kernel
        # One at a time, since most lines of the grid would be zero.
        for axis in (-2, -1, -3)[: kernel.ndim]:
            length, lines = self.grid[axis], np.moveaxis(gains, axis, -1)
            if self._is_cosine:
                gains = fft.dct(lines[..., origin[axis] :], 1, length + 1)[..., :-1]
            else:
                padded = np.zeros((*lines.shape[:-1], length), lines.dtype)
                padded[..., (np.arange(lines.shape[-1]) - origin[axis]) % length] = lines
                gains = fft.rfft(padded) if axis == -2 else fft.fft(padded, overwrite_x=True)
            gains = np.moveaxis(gains, -1, axis)
        return gains

    def arrange(self, gains: np.ndarray) -> np.ndarray:
        """Lay out gains of the grid's shape, perhaps for each sample, as `stages` takes them."""
        size, dims = lanes(self._dtype), len(self.grid)
        rows = np.arange(self._bands * size).clip(max=self.grid[-2] // 2)
        gains = gains.reshape(-1, *gains.shape[-dims:])
        lower = gains.take(rows, -2)
        parts = [lower.real, lower.imag] if np.iscomplexobj(gains) else [lower]
        if self._is_cosine:
            parts.append(gains.take(-rows, -2))
        places = np.ix_(*(axis.value.place for axis in (self._axes[-1], *self._axes[:-2])))
        sides = tuple(place.size for place in places)
        table = aligned_zeros((len(gains), self._bands, *sides, len(parts), size), self._dtype)
        for k, part in enumerate(parts):
            bands = part.reshape(*part.shape[:-2], self._bands, size, -1)
            table[:, :, *places, k] = np.moveaxis(bands, (-3, -1), (1, 2))
        return table.reshape(*table.shape[:-2], -1)

    def stages(
        self,
        gains: np.ndarray,
        samples: np.ndarray,
        source: np.ndarray,
        target: np.ndarray,
        parts: int,
        relaxation: Relaxation | None = None,
    ) -> list[Stage]:
        """The slices of a volume follow each other along the arrays' axis of channels."""
        cell, key = 2 * lanes(self._dtype), (parts, source.shape[0] * source.shape[1])
        if key not in self._scratch:
            # One more cell keeps the bands from sharing their sets in the cache.
            columns = -(-max(source.shape[3], target.shape[3]) // cell) * cell + 1
            shapes = [(parts, max(self.grid), cell), (key[1], self._bands, columns, cell)]
            shapes += [(parts, self._depth, self.grid[-1] | 1, cell)] * bool(self._depth)
            self._scratch = {key: [aligned_zeros(shape, self._dtype) for shape in shapes]}
        lines, bands, *slabs = self._scratch[key]
        *deep, vertical, horizontal = (
            Pass(*plan, self._is_cosine, samples, lines, bands)
            for plan in zip(self._axes, self._inlets, self._outlets, strict=True)
        )
        scaling = gains, gains.shape[-1] < cell
        return [
            analyse_columns(vertical, source),
            filter_slabs(horizontal, *deep, source[:, :: self._depth], *slabs, *scaling)
            if deep
            else filter_rows(horizontal, source, *scaling),
            synthesise_columns(vertical, target, relaxation),
        ]


def all_frequencies(half: np.ndarray, size: Sequence[int]) -> np.ndarray:
    """Complete real gains from those of `rfftn`, since each equals the one opposite."""
    opposite = np.ix_(*(-np.arange(n) for n in size[:-1]), np.arange(1, (size[-1] + 1) // 2)[::-1])
    index: tuple[Any, ...] = (..., *opposite)
    return np.concatenate([half, half[index]], -1)


def _even_first(index: np.ndarray) -> np.ndarray:
    return np.append(index[::2], index[1::2][::-1])
