"""Parallel-beam projections, as in CT."""

import math
from collections.abc import Sequence
from typing import Any

import torch

from torchpdhg._tensors import Shape, as_real_tensor
from torchpdhg.operators._projection import parallel
from torchpdhg.operators._projection.footprint import Passes
from torchpdhg.operators._projection.plain import Rays
from torchpdhg.operators._projection.projector import Projector, image_shape
from torchpdhg.operators._projection.ramp import ramp_filtered

_LEAST_COVER = 0.8  # A pixel with less is outside some views, which is not to be made up for.


class Radon(Projector):
    """Sums of a bilinearly interpolated image along parallel rays: `skimage.transform.radon`.

    (H, W) maps to (detectors, angles). The axis of rotation is at pixel (H//2, W//2), and a
    detector is as wide as a pixel. At the angle θ, the point that is x pixels right of the axis and
    y below it falls on the detector center + x·cos θ − y·sin θ.

    Args:
        shape: The image's shape. Axes before the last two, such as slices, are projected alike.
        theta: The angles in degrees, in any order and at any spacing; by default 0, 1, …, 179.
        center: The detector index of the axis of rotation, a real number, as from `find_center`.
            By default detectors//2.
        circle: The object lies in the inscribed circle, so min(H, W) detectors see all of it.
            If false, they span the diagonal.
        detectors: Their number, if it is another.

    Warns:
        UserWarning: The angles seem to be in radians.

    Example:
        >>> Radon((3, 3), [0.0, 90.0])(torch.eye(3) * torch.tensor([1.0, 2.0, 3.0]))
        tensor([[1., 3.],
                [2., 2.],
                [3., 1.]])
    """

    def __init__(
        self,
        shape: Sequence[int],
        theta: Any = None,
        center: float | None = None,
        *,
        circle: bool = True,
        detectors: int | None = None,
    ) -> None:
        shape = image_shape(shape, "Radon")
        # That of the square that turns. The image is cropped to it, and each ray crosses it.
        self._side = min(shape[-2:]) if circle else math.ceil(math.sqrt(2) * max(shape[-2:]))
        super().__init__(shape, theta, self._side if detectors is None else detectors, center)

    def filtered_back_projection(self, sinogram: Any) -> Any:
        """Return the classical reconstruction with the ramp filter, which is quick and noisy.

        It maps a tensor or array of shape (..., detectors, angles) to one of shape (..., H, W), and
        is differentiable. Each view counts for the angle between its neighbours.

        Example:
            >>> scanner, square = Radon((32, 32)), torch.zeros(32, 32)
            >>> square[8:24, 8:24] = 1
            >>> round(float(scanner.filtered_back_projection(scanner(square))[16, 16]), 1)
            1.0
        """
        one, rays = self.repeated(()), as_real_tensor(sinogram, "the sinogram")
        rays = rays.to(torch.promote_types(rays.dtype, torch.float32))
        self._check(rays, one.out_shape, "has a back-projection that takes")
        # The samples cover the pixels unevenly, which would leave rings and a dot on the axis.
        cover = one.adjoint(rays.new_ones(one.out_shape)) / len(self.theta)
        image = one.adjoint(ramp_filtered(rays, self._radians)) / cover.clamp(min=_LEAST_COVER)
        return image if isinstance(sinogram, torch.Tensor) else image.numpy()

    @classmethod
    def _trial(cls) -> "Radon":
        return Radon((4, 4), [20.0, 115.0], 1.7, detectors=5)

    @property
    def _size(self) -> Shape:
        return tuple(min(length, self._side) for length in self.in_shape[-2:])

    @property
    def _diameter(self) -> float:
        return min(self._side, super()._diameter)

    def _rays(self) -> Rays:
        radians, (height, width) = self.theta.deg2rad()[:, None], self._size
        cos, sin = radians.cos(), radians.sin()
        t, s = torch.arange(self.out_shape[-2]).to(cos) - self._center, -(self._side // 2)
        first = torch.stack([width // 2 + cos * t + sin * s, height // 2 + cos * s - sin * t], -1)
        return Rays(first, torch.stack([sin, cos], -1), self._side)

    def _passes(self) -> Passes:
        height, width = self._size
        return parallel.passes(self._radians, (height // 2, width // 2), self._center, self._side)
