"""The preconditioner of a wide blur.

A widefield microscope passes a few low frequencies whole, and most others at a hundredth. One dual
step for all of them is far too short for the many, so the step is divided by the blur's power.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchpdhg._tensors import Shape, like
from torchpdhg.operators._base import LinearOperator
from torchpdhg.operators._cosine import cosine_transform
from torchpdhg.operators._metric import DualMetric

# The pixels over which a wide blur spreads a point. Under a narrower one the regulariser sets the
# pace, and the filter only makes an iteration dearer.
_WIDE = 500
# Of the greatest power: no step is lengthened by more than its inverse. With less, x outruns the
# regulariser's dual variable, and the proof waits for that.
_FAINTEST = 0.03


@dataclass(frozen=True)
class BlurMetric(DualMetric):
    """A filter along all axes from `axis` on: of the cosines, or if periodic, of `rfftn`."""

    is_periodic: bool = False

    def __call__(self, y: Tensor, gains: Tensor | None = None) -> Tensor:
        gains, dims = like(self.gains, y) if gains is None else gains, self.gains.ndim
        if not self.is_periodic:
            return cosine_transform(gains * cosine_transform(y, dims), dims, inverse=True)
        axes = tuple(range(-dims, 0))
        return torch.fft.irfftn(torch.fft.rfftn(y, dim=axes).mul_(gains), y.shape[-dims:], axes)


def is_wide(kernel: Tensor) -> bool:
    """(Σk)²/Σk² is the number of pixels of a box, and ignores a kernel's empty surroundings."""
    return bool(kernel.sum().square() > _WIDE * kernel.square().sum())


def periodic_metric(power: Tensor) -> BlurMetric:
    gains = _gains(power)
    return BlurMetric(gains, float((gains * power).max().sqrt()), -gains.ndim, is_periodic=True)


def mirrored_metric(blur: LinearOperator, kernel: Tensor) -> DualMetric:
    """The cosines diagonalise the blur only away from its edges, so the norm is measured."""
    first, *others = cosine_powers(kernel, blur.in_shape)
    return BlurMetric.measured(blur, _gains(sum(others, first)), -kernel.ndim)


def cosine_powers(kernel: Tensor, size: Shape) -> Iterator[Tensor]:
    """Yield the power that each part of a kernel has at the cosines of an image of this size.

    A part is even or odd along each axis. The first is even along all of them.
    """
    if not size:
        yield kernel.square().contiguous()
        return
    width, length = len(kernel), 2 * size[0]
    lines = torch.nn.functional.pad(kernel.movedim(0, -1), (0, length - width))
    response = torch.fft.rfft(lines.roll(-(width // 2), -1))[..., :-1]
    for part in response.real, response.imag:
        yield from cosine_powers(part, size[1:])


def _gains(power: Tensor) -> Tensor:
    return 1 / (power / power.max() + _FAINTEST)
