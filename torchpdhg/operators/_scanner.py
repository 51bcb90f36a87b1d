"""What the operators of MRI share: coils, and images with a phase."""

from typing import Any

import torch
from torch import Tensor

from torchpdhg._parameters import has_values, may_change
from torchpdhg._tensors import Shape, as_array, from_numpy
from torchpdhg.operators._imaging import ImageOperator


class Scanner(ImageOperator):
    """Takes an image of `size` to complex `samples` of its spectrum, as each coil sees it."""

    def __init__(self, size: Shape, samples: Shape, coil_maps: Any, complex_image: bool) -> None:
        self.complex_image = bool(complex_image)
        self.coil_maps = None if coil_maps is None else _as_maps(coil_maps, size)
        coils = () if self.coil_maps is None else (len(self.coil_maps),)
        super().__init__((2,) * self.complex_image + size, (*coils, *samples, 2), len(size))
        self._axes, self._planes = tuple(range(-len(size), 0)), -len(size) - 1
        self._settle()

    def _settle(self) -> None:
        maps = self.coil_maps
        self._is_live = maps is not None and may_change(maps)
        if maps is None or self._is_live:
            return
        self.coil_maps = maps = maps.detach().cpu().to(torch.complex128, copy=True).contiguous()
        if not (maps.isfinite().all() and maps.any()):
            raise ValueError("coil_maps must be finite and not all zero; put zero in place of NaN")

    @property
    def support(self) -> Tensor:
        """Internal: the pixels that a coil sees. Coil maps are often zero outside the object."""
        if self.coil_maps is None:
            return torch.ones(1, dtype=torch.bool, device="cpu")
        return (self.coil_maps != 0).any(0)

    @property
    def _inlet(self) -> Tensor:
        """The factors that the image gets before it is transformed."""
        raise NotImplementedError

    @property
    def _conjugate_inlet(self) -> Tensor:
        return self._inlet.conj().resolve_conj()

    def _largest_gain(self) -> Any:
        """Return the norm of the product with the coil maps."""
        if self.coil_maps is None:
            return 1.0
        maps = self.coil_maps.cpu().to(torch.complex128)
        return maps.abs().square().sum(0).max().sqrt() * (1 + 1e-12)

    def _image(self, x: Tensor) -> Tensor:
        """Return x as one real or complex image, with an axis for any coils."""
        image = self._join(x) if self.complex_image else x
        return image if self.coil_maps is None else image.unsqueeze(self._planes)

    def _combined(self, images: Tensor) -> Tensor:
        """Apply the adjoint of `_image`."""
        image = images if self.coil_maps is None else images.sum(self._planes)
        return self._part(image) if self.complex_image else image.real

    def _join(self, x: Tensor) -> Tensor:
        return torch.complex(*x.unbind(self._planes))

    def _part(self, z: Tensor) -> Tensor:
        return torch.stack([z.real, z.imag], self._planes)


def as_complex(pairs: Tensor) -> Tensor:
    """Undo `torch.view_as_real`, without a copy where the layout allows."""
    if has_values(pairs):
        *strides, last = pairs.stride()
        if last == 1 and not any(step % 2 for step in (pairs.storage_offset(), *strides)):
            return torch.view_as_complex(pairs)
    return torch.complex(*pairs.unbind(-1))


def _as_maps(coil_maps: Any, size: Shape) -> Tensor:
    maps = (
        coil_maps if isinstance(coil_maps, Tensor) else from_numpy(as_array(coil_maps, "coil_maps"))
    )
    if maps.shape[1:] != size:
        raise ValueError(
            f"coil_maps needs shape (coils, *{size}) to fit the image, but has {tuple(maps.shape)}"
        )
    return maps
