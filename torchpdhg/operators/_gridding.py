"""The nonuniform Fourier transform in plain torch, for any device.

The image is divided by a kernel's Fourier transform, padded, and transformed. Each sample is then
interpolated from that finer grid with the kernel, which is Kaiser and Bessel's.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchpdhg._tensors import Shape

_OVERSAMPLING = 2
_WIDTHS = {torch.float32: 8, torch.float64: 16}  # Each tap gains about a digit.
_ENTRIES_AT_ONCE = 2**22  # of the taps of all transforms, which bounds the memory


class Gridding:
    """Σᵣ x[r]·exp(−2πi⟨k, r⟩) for each of the (count, d) `frequencies` k, in cycles per pixel."""

    def __init__(
        self, frequencies: Tensor, size: Shape, dtype: torch.dtype, device: torch.device
    ) -> None:
        width = _WIDTHS[dtype]
        beta = math.pi * math.sqrt((width * (1 - 0.5 / _OVERSAMPLING)) ** 2 - 0.8)  # Beatty's
        self._size, self._axes = size, tuple(range(-len(size), 0))
        self._fine = tuple(_OVERSAMPLING * n for n in size)
        self._indices, self._weights = [], []
        correction = frequencies.new_ones(())
        for k, n, fine in zip(frequencies.unbind(1), size, self._fine, strict=True):
            position = fine * k[:, None]
            taps = (position - width / 2).ceil() + torch.arange(width, device="cpu")
            height = (1 - (2 / width * (taps - position)).square()).clamp(min=0).sqrt()
            weights = torch.special.i0(beta * height) / math.exp(beta)
            self._indices.append((taps.long() % fine).to(device))
            self._weights.append(weights.to(dtype).to(device))
            pixels = torch.arange(n, dtype=torch.float64, device="cpu") - n // 2
            root = (beta**2 - (math.pi * width / fine * pixels).square()).sqrt()
            correction = correction[..., None] * (math.exp(beta) * root / (width * root.sinh()))
        self._correction = correction.to(dtype).to(device)

    def forward(self, images: Tensor) -> Tensor:
        """Take complex (batch, *size) to (batch, count)."""
        margins = [m for n in self._size[::-1] for m in (0, (_OVERSAMPLING - 1) * n)]
        padded = torch.nn.functional.pad(images * self._correction, margins)
        padded = padded.roll([-(n // 2) for n in self._size], self._axes)
        spectra = torch.view_as_real(torch.fft.fftn(padded, dim=self._axes))
        grid = spectra.movedim(0, -2).reshape(math.prod(self._fine), -1).contiguous()
        parts = [
            weights[:, None] @ grid.index_select(0, indices.flatten()).unflatten(0, indices.shape)
            for _, indices, weights in self._taps(len(images))
        ]
        return torch.view_as_complex(torch.cat(parts).reshape(-1, len(images), 2)).T.contiguous()

    def adjoint(self, samples: Tensor) -> Tensor:
        values = torch.view_as_real(samples).movedim(0, 1).flatten(1)
        grid = values.new_zeros(math.prod(self._fine), values.shape[1])
        for rows, indices, weights in self._taps(len(samples)):
            spread = weights[..., None] * values[rows, None]
            grid.index_add_(0, indices.flatten(), spread.flatten(0, 1))
        spectra = torch.view_as_complex(grid.reshape(*self._fine, -1, 2)).movedim(-1, 0)
        padded = torch.fft.ifftn(spectra, dim=self._axes, norm="forward")
        padded = padded.roll([n // 2 for n in self._size], self._axes)
        return padded[(..., *map(slice, self._size))] * self._correction

    def _taps(self, batch: int) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """Yield runs of samples, with the flat indices and the weights of their grid points."""
        count, width = self._weights[0].shape
        run = max(_ENTRIES_AT_ONCE // (batch * width ** len(self._size)), 1)
        for start in range(0, count, run):
            rows = slice(start, start + run)
            indices, weights = self._indices[0][rows], self._weights[0][rows]
            for axis, fine in enumerate(self._fine[1:], start=1):
                indices = (fine * indices[..., None] + self._indices[axis][rows, None]).flatten(1)
                weights = (weights[..., None] * self._weights[axis][rows, None]).flatten(1)
            yield rows, indices, weights
