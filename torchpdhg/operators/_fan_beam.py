"""Fan-beam projections onto a flat detector."""

import math
from collections.abc import Sequence
from typing import Any

import torch

from torchpdhg.operators._projection import fan
from torchpdhg.operators._projection.footprint import Passes
from torchpdhg.operators._projection.plain import Rays
from torchpdhg.operators._projection.projector import Projector, image_shape, read_number


class FanBeam(Projector):
    """Integrals of an image along the rays from a point source to a flat detector.

    (H, W) maps to (detectors, angles). All lengths are in pixels of the image, and the axis of
    rotation is at pixel (H//2, W//2). At the angle 0 the source is above the image, and the
    detectors count from left to right. A source that is very far away gives the rays of `Radon`.
    Each ray interpolates linearly in every row or column that it crosses (Joseph's method).

    Args:
        shape: The image's shape. Axes before the last two, such as slices, are projected alike.
        theta: The source's angles in degrees; by default 0, 1, …, 359.
        center: The detector index on which the axis of rotation falls. By default detectors//2.
        source_distance: From the source to the axis. The source must stay outside the image.
        detector_distance: From the axis to the detector.
        detector_spacing: The width of one detector. By default that of a pixel at the axis, which
            is magnified by 1 + detector_distance/source_distance.
        detectors: Their number. By default enough to see the inscribed circle.

    Warns:
        UserWarning: The angles seem to be in radians.

    Example:
        >>> scanner = FanBeam((5, 5), [0.0], source_distance=10, detectors=3)
        >>> scanner(torch.ones(5, 5))  # The outer rays are slanted, and so longer.
        tensor([[5.0249],
                [5.0000],
                [5.0249]])
    """

    def __init__(
        self,
        shape: Sequence[int],
        theta: Any = None,
        center: float | None = None,
        *,
        source_distance: float,
        detector_distance: float = 0.0,
        detector_spacing: float | None = None,
        detectors: int | None = None,
    ) -> None:
        shape = image_shape(shape, "FanBeam")
        self.source_distance = distance = read_number(source_distance, "source_distance", True)
        if distance < (least := math.hypot(*(n // 2 + 1 for n in shape[-2:]))):
            raise ValueError(
                f"the source would pass through the image: source_distance is {distance:g}, but "
                f"the corners reach {least:.1f}. Give all lengths in pixels of the image"
            )
        whole = distance + read_number(detector_distance, "detector_distance")
        if whole <= 0:
            raise ValueError(
                "the detector is behind the source; detector_distance is from the axis"
            )
        if detector_spacing is not None:
            self._spacing = (
                read_number(detector_spacing, "detector_spacing", True) * distance / whole
            )
        if detectors is None:
            radius = min(shape[-2:]) / 2
            detectors = math.ceil(
                2 * radius / math.sqrt(1 - (radius / distance) ** 2) / self._spacing
            )
        super().__init__(shape, range(360) if theta is None else theta, detectors, center)

    @classmethod
    def _trial(cls) -> "FanBeam":
        return FanBeam((3, 4), [10.0, 130.0], 2.3, source_distance=9, detectors=5)

    def _rays(self) -> Rays:
        radians, (height, width) = self.theta.deg2rad()[:, None], self._size
        across = torch.stack([radians.cos(), -radians.sin()], -1)
        along = torch.stack([radians.sin(), radians.cos()], -1)
        u = (torch.arange(self.out_shape[-2]).to(along)[:, None] - self._center) * self._spacing
        point = u * across + along.new_tensor([width // 2, height // 2])
        direction = along + u / self.source_distance * across
        # One step takes a ray to the next row or column, from the first on.
        major = direction.abs().argmax(-1, keepdim=True)
        step = direction / direction.gather(-1, major)
        return Rays(point - point.gather(-1, major) * step, step, max(height, width))

    def _passes(self) -> Passes:
        height, width = self._size
        rays = fan.Fan(
            self._center, self._spacing, 1 / self.source_distance, height // 2, width // 2
        )
        return fan.passes(self._radians, rays, self._size, self.out_shape[-2])
