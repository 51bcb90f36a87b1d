"""Turns a microscope's image of a bead into a kernel."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpdhg._checks import check_constant
from torchpdhg._tensors import as_array, as_shape

_BLOCKS = 8  # along each axis. Smaller ones find the dark corners of a cone, but are noisier.
_SIGNIFICANT = 4.0  # standard deviations of the noise
_BOXES = 1, 3, 5, 9, 17  # the sides over which ever fainter light is averaged
_MEDIAN_THIRD_DIFFERENCE = 0.6745 * math.sqrt(20)  # in size, of standard normal numbers
_FEWEST_PIXELS = 200  # In fewer, the peak would be taken for noise.
_LEAST_SHIFT = 0.75  # pixels. A peak between the two middle pixels of an even side stays there.


def measured_kernel(
    image: Any,
    shape: Sequence[int] | None = None,
    *,
    offset: float | str | None = "auto",
    center: bool = True,
) -> Tensor:
    """Return (image − offset), centred, cropped and scaled to sum to one.

    Args:
        image: A measured point-spread function of one channel, with the pixel size of the data.
        shape: That of the data's spatial axes. A larger kernel is cropped to it.
        offset: What the camera reads in the dark, in the image's units, or "auto" to take it from
            the darkest parts. What remains is smoothed where it is lost in the noise, so that
            the kernel is never negative. None leaves the values as they are.
        center: Roll the peak to index `size // 2`, also from the corner where an FFT has it.

    Returns:
        A float64 tensor, for `Convolution`.

    Example:
        >>> measured_kernel([104, 102, 100, 100, 102], offset=100)
        tensor([0.0000, 0.2500, 0.5000, 0.2500, 0.0000], dtype=torch.float64)
    """
    check_constant("the point-spread function", image)
    values = image.cpu().double() if isinstance(image, Tensor) else image
    kernel = np.array(np.asarray(as_array(values, "the point-spread function")), float)
    if not (1 <= kernel.ndim <= 3 and kernel.size and np.isfinite(kernel).all()):
        raise ValueError(
            "the point-spread function must have one to three axes and finite values; "
            f"it has shape {kernel.shape}, so pick one channel, and replace any NaN"
        )
    if offset is not None:
        kernel = _without_noise(kernel - _level_of(offset, kernel))
    if center:
        kernel = np.roll(kernel, [-n for n in find_peak(kernel).shift], range(kernel.ndim))
    if shape is not None:
        kernel = _cropped(kernel, as_shape(shape))
    if not kernel.sum() > 0:
        raise ValueError(
            "the point-spread function has no light above its offset; lower the offset, or check "
            "that the image shows a bead"
        )
    return torch.from_numpy(kernel / kernel.sum())


class Peak(NamedTuple):
    shift: tuple[int, ...]  # from index size // 2
    radius: float  # the root of the mean squared distance from it


def find_peak(kernel: np.ndarray) -> Peak:
    """Take the centroid of the part above half height, on axes that wrap round."""
    from scipy import ndimage

    smooth = ndimage.uniform_filter(kernel, 3, mode="wrap")
    core = (smooth - (smooth.max() + np.median(smooth)) / 2).clip(min=0)
    shift, variance = [], 0.0
    for axis, size in enumerate(kernel.shape):
        profile, places = marginal(core, axis), np.arange(size) - size // 2
        moment = profile @ np.exp(2j * np.pi / size * places)
        # An even profile, like that of a motion along the whole axis, has no peak.
        place = np.angle(moment) * size / (2 * np.pi) if abs(moment) > 0.1 * profile.sum() else 0.0
        shift.append(round(place) if abs(place) > _LEAST_SHIFT else 0)
        distances = (places - place + size / 2) % size - size / 2
        variance += profile @ distances**2 / (profile.sum() or 1.0)
    return Peak(tuple(shift), math.sqrt(variance))


def find_offset(image: np.ndarray) -> float:
    """Average the blocks that are as dark as the darkest, up to their noise."""
    means, count = image, 1
    for axis, size in enumerate(image.shape):
        blocks = np.array_split(means, min(_BLOCKS, size), axis)
        means = np.stack([block.mean(axis) for block in blocks], axis)
        count *= size // len(blocks)
    doubt = _SIGNIFICANT * _noise_of(image) / math.sqrt(count)
    darkest = means[means <= means.min() + doubt]
    # The very darkest is so by chance, so look again from their middle.
    return float(means[means <= np.median(darkest) + doubt / 2].mean())


def marginal(values: np.ndarray, axis: int) -> np.ndarray:
    return np.moveaxis(values, axis, 0).reshape(values.shape[axis], -1).sum(1)


def _level_of(offset: float | str, image: np.ndarray) -> float:
    if isinstance(offset, str) and offset == "auto":
        return find_offset(image)
    if isinstance(offset, str) or not math.isfinite(offset):
        raise ValueError(f"offset must be a finite number, 'auto' or None, not {offset!r}")
    return float(offset)


def _noise_of(image: np.ndarray) -> float:
    """Measure that of the dark, by third differences, which smooth light hardly has."""
    lines = np.moveaxis(image, int(np.argmax(image.shape)), -1)
    if image.size < _FEWEST_PIXELS or lines.shape[-1] < 4:
        return 0.0
    return float(np.median(np.abs(np.diff(lines, 3)))) / _MEDIAN_THIRD_DIFFERENCE


def _without_noise(light: np.ndarray) -> np.ndarray:
    """Give each pixel the mean of the smallest box in which light stands out, or else zero.

    Clipping at zero would leave a floor of noise, which in a volume outweighs the bead.
    """
    from scipy import ndimage

    noise, kernel, is_open = _noise_of(light), np.zeros_like(light), np.ones(light.shape, bool)
    for side in _BOXES if noise else _BOXES[:1]:
        share, total = (
            ndimage.uniform_filter(values, side, float, mode="constant")
            for values in (is_open.astype(float), light * is_open)
        )
        doubt = _SIGNIFICANT * noise * np.sqrt(share.clip(min=0) / side**light.ndim)
        stands_out = is_open & (total > doubt)
        np.divide(total, share, out=kernel, where=stands_out)
        is_open &= ~stands_out
    return kernel


def _cropped(kernel: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if len(shape) < kernel.ndim:
        raise ValueError(f"shape {shape} has fewer axes than the kernel, of shape {kernel.shape}")
    pairs = list(zip(kernel.shape, shape[-kernel.ndim :], strict=True))
    starts = [max(width // 2 - size // 2, 0) for width, size in pairs]
    return kernel[tuple(slice(k, k + size) for k, (_, size) in zip(starts, pairs, strict=True))]
