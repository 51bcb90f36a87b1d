"""Finds the centre of k-space, from which coil maps are estimated."""

import math

import torch
from torch import Tensor

from torchpdhg._tensors import Shape
from torchpdhg.operators._trajectory import Trajectory

_NARROWEST = 5  # samples; fewer cannot tell a coil's profile from the object
_MARGIN = 4  # cycles around a gridded region, whose own edge is poorly determined
_GRIDDING_STEPS = 20  # of conjugate gradients. More begin to fit the noise.


def measured_centre(kspace: Tensor, width: int) -> tuple[Tensor, Shape]:
    """Return a box without holes from centred (coils, *size), and the origin's index in it."""
    size, measured = kspace.shape[1:], (kspace != 0).any(0)
    _check_centred(kspace, width)
    box, has_grown = [slice(n // 2, n // 2 + 1) for n in size], True
    while has_grown:
        has_grown = False
        for axis, n in enumerate(size):
            for before, after in (1, 0), (0, 1):
                start, stop = box[axis].start - before, box[axis].stop + after
                wider = [*box[:axis], slice(start, stop), *box[axis + 1 :]]
                fits = start >= 0 and stop <= n and stop - start <= width
                if fits and measured[tuple(wider)].all():
                    box, has_grown = wider, True
    region = kspace[(slice(None), *box)]
    if any(found < min(_NARROWEST, n) for found, n in zip(region.shape[1:], size, strict=True)):
        raise ValueError(
            f"the centre of k-space is fully sampled only over {tuple(region.shape[1:])}, and coil "
            f"maps need at least {_NARROWEST} samples along each axis; pass the calibration scan, "
            "padded with zeros to the image's size"
        )
    return region, tuple(n // 2 - side.start for n, side in zip(size, box, strict=True))


def gridded_centre(data: Tensor, trajectory: Trajectory, width: int) -> tuple[Tensor, Shape]:
    """As `measured_centre`, from small images that fit the samples near the origin."""
    size, points = trajectory.in_shape[:-1], trajectory.coordinates
    small = tuple(min(width + 2 * _MARGIN, n) for n in size)
    is_near = (points.abs() <= points.new_tensor(small) / 2).all(-1)
    sides = [min(width, n) for n in size]
    if is_near.sum() < math.prod(min(_NARROWEST, n) for n in size):
        raise ValueError("too few samples lie near the centre of k-space to estimate coil maps")
    near = Trajectory(points[is_near], small)
    images = _least_squares(near, data[:, is_near].to(torch.complex128))
    axes = tuple(range(1, images.ndim))
    spectra = torch.fft.fftshift(torch.fft.fftn(torch.fft.ifftshift(images, axes), dim=axes), axes)
    box = [slice(n // 2 - m // 2, n // 2 - m // 2 + m) for n, m in zip(small, sides, strict=True)]
    return spectra[(..., *box)].to(data.dtype), tuple(m // 2 for m in sides)


def _least_squares(trajectory: Trajectory, data: Tensor) -> Tensor:
    """All coils take the same steps, so the result is one linear function of each coil's data."""
    weights = 1 / trajectory.density()
    rest = direction = trajectory.adjoint_transform(weights * data)
    images, size = torch.zeros_like(rest), rest.norm() ** 2
    for _ in range(_GRIDDING_STEPS):
        change = trajectory.adjoint_transform(weights * trajectory.transform(direction))
        length = (size / (direction.conj() * change).real.sum()).nan_to_num(0.0, 0.0, 0.0)
        images, rest = images + length * direction, rest - length * change
        size, previous = rest.norm() ** 2, size
        direction = rest + (size / previous).nan_to_num(0.0, 0.0, 0.0) * direction
    return images


def _check_centred(kspace: Tensor, width: int) -> None:
    power, size = kspace.abs().square().sum(0), kspace.shape[1:]
    reaches = [min(width, n // 2) // 2 for n in size]
    box = tuple(slice(n // 2 - r, n // 2 + r + 1) for n, r in zip(size, reaches, strict=True))
    if torch.fft.fftshift(power)[box].sum() > 2 * power[box].sum():
        raise ValueError(
            "k-space is strongest far from its origin; pass centered=True if the origin is in the "
            "middle of the array, and centered=False if it is at the first entry"
        )
