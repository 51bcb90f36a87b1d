"""Common blur kernels."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpdhg._checks import check_constant
from torchpdhg._parameters import is_followed
from torchpdhg._tensors import as_array

_SAMPLES_PER_PIXEL = 32  # of the path, which makes each weight right to about 3%


def gaussian_kernel(
    sigma: float | Sequence[float], *, spatial_dims: int | None = None, truncate: float = 4.0
) -> Tensor:
    """Return exp(−½ Σ (kᵢ/σᵢ)²) scaled to sum to one: that of `scipy.ndimage.gaussian_filter`.

    Args:
        sigma: The standard deviation in pixels, for all axes or for each. A tensor gets a gradient.
        spatial_dims: The number of axes. By default as many as `sigma` has, or 2.
        truncate: The kernel's radius, in standard deviations.

    Returns:
        A float64 tensor with an odd size along each axis, for `Convolution`.

    Example:
        >>> gaussian_kernel(1.0).shape, gaussian_kernel([0.5, 1.0, 1.0]).shape
        (torch.Size([9, 9]), torch.Size([5, 9, 9]))
    """
    is_learnt = isinstance(sigma, Tensor) and is_followed(sigma)
    sigmas = np.asarray(
        sigma.tolist() if isinstance(sigma, Tensor) else as_array(sigma, "sigma"), float
    )
    dims = spatial_dims or (sigmas.size if sigmas.ndim else 2)
    if sigmas.shape not in ((), (dims,)) or not (np.isfinite(sigmas) & (sigmas >= 0)).all():
        raise ValueError(f"sigma must be one number, zero or more, or {dims} of them, not {sigma}")
    if not 0 < truncate < math.inf:
        raise ValueError(f"truncate must be positive and finite, but is {truncate}")
    library: Any = torch if is_learnt else np
    widths = library.broadcast_to(sigma.cpu().double() if is_learnt else sigmas, (dims,))  # type: ignore[union-attr]
    kernel: Any = None
    for width, value in zip(widths, np.broadcast_to(sigmas, dims), strict=True):
        radius = int(truncate * value + 0.5)
        profile = library.exp(
            -0.5 * (library.asarray(np.arange(-radius, radius + 1.0)) / (width + (not value))) ** 2
        )
        kernel = profile if kernel is None else kernel[..., None] * profile
    return kernel / kernel.sum() if is_learnt else torch.from_numpy(kernel / kernel.sum())


def motion_kernel(length: float, angle: float = 0.0) -> Tensor:
    """Return the blur of a steady, straight motion, which sums to one.

    Args:
        length: The distance moved, in pixels.
        angle: The direction in degrees, anticlockwise from the horizontal.

    Returns:
        A float64 tensor of two axes with odd sizes, for `Convolution`.

    Example:
        >>> motion_kernel(3.0).round(decimals=2)
        tensor([[0.3300, 0.3300, 0.3300]], dtype=torch.float64)
    """
    check_constant("the motion", length)
    check_constant("the motion", angle)
    if not (0 < length < math.inf and math.isfinite(angle)):
        raise ValueError(f"length must be positive and both finite, but got {length} and {angle}")
    # A pixel's weight is the time that the moving point spends in it.
    count = 2 * math.ceil(length * _SAMPLES_PER_PIXEL / 2)
    path = ((np.arange(count) + 0.5) / count - 0.5) * length
    direction = np.array([[-math.sin(math.radians(angle))], [math.cos(math.radians(angle))]])
    pixels = np.rint(direction * path).astype(int)
    radius = np.abs(pixels).max(axis=1)
    kernel = np.zeros(2 * radius + 1)
    np.add.at(kernel, tuple(pixels + radius[:, None]), 1 / count)
    return torch.from_numpy(kernel)
