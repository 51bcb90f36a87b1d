"""Plans the Fourier kernel, and lays responses out for it."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np
from scipy import fft

from torchpdhg._images.restoration.cpu.fft import CELL, Axis, Plan, Target, apply_filter
from torchpdhg._images.restoration.cpu.planes import Planes
from torchpdhg._numba.simd import LANES
from torchpdhg._tensors import Shape, aligned_zeros


class FourierFilter:
    """Filters on a periodic grid whose sides are `is_smooth`."""

    def __init__(self, grid: Shape, dtype: Any) -> None:
        self.grid, self._dtype = grid, dtype
        self.scale = 1 / (2 * grid[0] * grid[1])  # A response must include it.
        self._axes = [_axis(length, dtype) for length in grid]
        self._bands = grid[0] // 2 // LANES + 1

    def transform(self, kernel: np.ndarray, origin: Sequence[int]) -> np.ndarray:
        """Return the `rfft2` of a kernel whose entry `origin` lies at the grid's corner."""
        padded = np.pad(kernel, [(0, n) for n in np.subtract(self.grid, kernel.shape)])
        return fft.rfft2(np.roll(padded, np.negative(origin), (0, 1)))

    def arrange(self, half: np.ndarray) -> np.ndarray:
        """Turn a response in the layout of `rfft2` into that of the kernel."""
        (height, width), is_complex = self.grid, half.dtype.kind == "c"
        half = half.astype(np.result_type(self._dtype, 1j) if is_complex else self._dtype)
        rows = np.arange(self._bands * LANES).clip(max=height // 2)
        mirrored = half[-rows, width - half.shape[1] : 0 : -1].conj()
        full = np.hstack([half[rows], mirrored]).take(np.argsort(self._axes[1].place), axis=1)
        cells = full.reshape(-1, LANES, width).transpose(0, 2, 1)
        parts = [cells.real, cells.imag] if is_complex else [cells]
        table = aligned_zeros((1, *cells.shape[:2], len(parts) * LANES), self._dtype)
        return np.concatenate(parts, axis=-1, out=table[0])[None]

    def bind(
        self, response: np.ndarray, source: Planes, target: Planes, constant: Planes | None = None
    ) -> Callable[..., None]:
        """Return a function that filters `source`; with a `constant` it takes a relaxation."""
        height, width = self.grid
        # One more cell keeps the bands from sharing their sets in the cache.
        bands = (self._bands, -(-width // CELL) * CELL + 1, CELL)
        line, spectrum, tiles = (
            aligned_zeros(shape, self._dtype)
            for shape in ((height, CELL), bands, (4, LANES, LANES))
        )
        plan = Plan(self._axes[0], self._axes[1], line, spectrum, tiles)
        run = partial(apply_filter, plan, response, source)
        added, relaxes = constant or target, constant is not None
        return lambda relaxation=1.0: run(Target(target, added, relaxes, relaxation))


def is_smooth(length: int) -> bool:
    """Whether it has no prime factor above five."""
    return bool(_radices(length))


def next_smooth(length: int) -> int:
    while not is_smooth(length):
        length += 1
    return length


def _radices(length: int) -> list[int]:
    """Factor a length; the list is empty if that takes a prime above five."""
    radices = []
    for radix in 4, 2, 3, 5:
        while length % radix == 0:
            radices.append(radix)
            length //= radix
    return radices if length == 1 else []


@lru_cache(maxsize=16)
def _axis(length: int, dtype: Any) -> Axis:
    radices, frequencies = _radices(length), np.arange(length)
    place = np.zeros(length, np.int64)
    for radix in radices:
        frequencies, digit = np.divmod(frequencies, radix)
        place = place * radix + digit
    angles = -2 * np.pi / length * np.arange(length)
    return Axis(
        np.array(radices), np.stack([np.cos(angles), np.sin(angles)], 1).astype(dtype), place
    )
