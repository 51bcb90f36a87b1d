"""Undersampled Fourier measurements, as in MRI."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchpdhg.operators._imaging import Spectrum
from torchpdhg.operators._mask import as_mask
from torchpdhg.operators._scanner import Scanner, as_complex


class Fourier(Scanner):
    """x ↦ mask·F(coil_maps·x), with F the unitary Fourier transform.

    The output has shape (*mask.shape, 2), or (coils, *mask.shape, 2): the layout of
    `torch.view_as_real`. `restore` takes complex data as it is.

    Args:
        mask: True for the measured frequencies, of the image's shape.
        coil_maps: The coils' complex sensitivities, of shape (coils, *mask.shape). They are
            copied, unless they require a gradient: then they get one, and are followed.
        centered: The origins of the image and of k-space are in the middle, so that F is
            `fftshift(fftn(ifftshift(x)))`. If false, F is `fftn`.
        complex_image: The image has a phase. Then x has shape (2, *mask.shape), its real and
            imaginary part, and `restore` returns a complex image.

    Example:
        >>> Fourier([False, True, True, False])(torch.ones(4)).norm(dim=-1)
        tensor([0., 0., 2., 0.])
    """

    def __init__(
        self,
        mask: Any,
        coil_maps: Any = None,
        *,
        centered: bool = True,
        complex_image: bool = False,
    ) -> None:
        self.mask, self.centered = as_mask(mask), centered
        size = tuple(self.mask.shape)
        if len(size) > 3:
            raise ValueError(f"the mask needs the shape of one image or volume, but has {size}")
        super().__init__(size, size, coil_maps, complex_image)

    def _settle(self) -> None:
        self.mask = as_mask(self.mask)
        super()._settle()

    def _apply(self, x: Tensor) -> Tensor:
        spectrum = torch.fft.fftn(self._image(x) * self.constant("_inlet", x), dim=self._axes)
        return torch.view_as_real(spectrum * self.constant("_outlet", x))

    def _adjoint(self, y: Tensor) -> Tensor:
        measured = as_complex(y) * self.constant("_conjugate_outlet", y)
        image = torch.fft.ifftn(measured, dim=self._axes, norm="forward")
        return self._combined(image * self.constant("_conjugate_inlet", y))

    @property
    def _inlet(self) -> Tensor:
        """The factors before a bare FFT. Shifts are phases here, which costs no further pass."""
        phases, maps = self._phases(0), self.coil_maps
        if maps is None:
            return phases
        return maps * phases.to(torch.promote_types(maps.dtype, torch.complex64)).to(maps.device)

    @property
    def _outlet(self) -> Tensor:
        scaled = self._phases(1) / math.sqrt(self.mask.numel())
        return self.mask * scaled.to(self.mask.device)

    @property
    def _conjugate_outlet(self) -> Tensor:
        return self._outlet.conj().resolve_conj()

    def _phases(self, lag: int) -> Tensor:
        """Return exp(2πi·c·(k − lag·c)/n) along each axis, with c the origin's index."""
        phases = torch.ones((), dtype=torch.complex128, device="cpu")
        for n in self.mask.shape:
            c, k = n // 2 * self.centered, torch.arange(n, dtype=torch.float64, device="cpu")
            angles = 2 * math.pi / n * (c * (k - lag * c) % n)
            wave = torch.complex(angles.cos(), angles.sin() * (n % 2))  # ±1 exactly, if n is even
            phases = phases.unsqueeze(-1) * wave
        return phases

    def _norm(self) -> Any:
        return self._largest_gain()

    def spectrum(self) -> Spectrum | None:
        if self.coil_maps is not None:
            return None
        axes, size = self._axes, self.mask.shape
        kept = (torch.fft.ifftshift(self.mask) if self.centered else self.mask).double()
        if self.complex_image:
            return Spectrum(
                kept,
                lambda x: torch.fft.fftn(self._join(x), dim=axes),
                lambda z: self._part(torch.fft.ifftn(z, dim=axes)),
            )
        # In a real image, each frequency also tells of the opposite one.
        kept = (kept + kept.flip(axes).roll([1] * len(axes), axes)) / 2
        return Spectrum(
            kept[..., : size[-1] // 2 + 1],
            partial(torch.fft.rfftn, dim=axes),
            partial(torch.fft.irfftn, s=size, dim=axes),
        )
