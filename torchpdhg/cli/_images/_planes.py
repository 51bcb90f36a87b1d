"""Between a file's axes and a solver's: alpha is set aside, and NaN becomes a mask."""

import argparse
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np

from torchpdhg.io._decoded import Decoded, to_full_range, to_levels

_ROWS_AT_ONCE = 256  # compared together, which bounds the temporary arrays


@dataclass(frozen=True)
class Planes:
    """One image as a solver takes it.

    Attributes:
        pixels: `(..., H, W, C)` or `(..., D, H, W, C)`, without alpha.
        mask: False where `pixels` is NaN, or None if the image has no NaN.
        spatial_dims: 2 or 3.
        spacing: For a volume, `(z, y, x)` in units of the shorter side of a pixel.
        original: `pixels`, but for planes that are all NaN, which a solver gets as zeros.
        order: For each axis of `pixels`, its place in the picture.
        alpha: The samples that were set aside, with the same axes.
    """

    pixels: np.ndarray
    mask: np.ndarray | None
    spatial_dims: int
    spacing: tuple[float, ...] | None
    original: np.ndarray
    order: tuple[int, ...]
    alpha: np.ndarray

    @property
    def size(self) -> tuple[int, ...]:
        """The length of each spatial axis."""
        return self.pixels.shape[-1 - self.spatial_dims : -1]


# Returns new pixels, of the same dtype and axes but of any height and width, and the `Result`.
Operation = Callable[[Planes], tuple[np.ndarray, Any]]


def to_planes(picture: Decoded, args: argparse.Namespace) -> Planes:
    planes = arrange(picture, args)
    pixels = planes.pixels
    if pixels.dtype.kind != "f" or np.isfinite([pixels.min(), pixels.max()]).all():
        return planes
    if np.isinf(pixels).any():
        raise ValueError("the image holds infinite pixels; make them NaN, which means no data")
    blank = _blank_planes(pixels, planes.spatial_dims)
    pixels = np.where(blank, 0, pixels) if blank.any() else pixels
    return replace(planes, pixels=pixels, mask=~np.isnan(pixels))


def arrange(picture: Decoded, args: argparse.Namespace) -> Planes:
    """Order the axes, without reading a pixel, and so without a mask."""
    colors, alpha = np.split(_with_samples(picture), [picture.samples - picture.alpha], axis=-1)
    y = colors.ndim - 3
    stack = {axis: picture.axes[axis] for axis in range(y)}
    last = [y, y + 1, y + 2]
    if args.joint_channels and colors.shape[-1] == 1 and "C" in picture.axes:
        last[-1] = picture.axes.index("C")
    depth = _depth_axis(stack) if args.spatial_dims == 3 else None
    if depth is not None:
        last.insert(0, depth)
    order = (*(axis for axis in range(colors.ndim) if axis not in last), *last)
    spatial_dims = len(last) - 1
    pixels = colors.transpose(order)
    spacing = None if depth is None else _spacing(picture, stack[depth], args.spacing)
    return Planes(pixels, None, spatial_dims, spacing, pixels, order, alpha.transpose(order))


def from_planes(picture: Decoded, planes: Planes, solved: np.ndarray) -> Decoded:
    """Put `solved` in the place of `planes.pixels`."""
    pixels = solved.transpose(np.argsort(planes.order))
    if picture.alpha:
        alpha = resized(picture.pixels[..., -picture.alpha :], pixels.shape[-3:-1])
        pixels = np.concatenate([pixels, alpha], axis=-1)
    return picture.with_pixels(pixels if picture.axes[-1] == "S" else pixels[..., 0])


def as_stored(picture: Decoded, planes: Planes, solved: np.ndarray, fill_nan: bool) -> np.ndarray:
    """What the file will hold of `solved`: only the levels of its depth, and its NaN as before."""
    if picture.max_value:
        return to_full_range(to_levels(solved, picture.max_value), picture.max_value)
    if planes.mask is None:
        return solved
    if fill_nan:
        return np.where(_blank_planes(planes.original, planes.spatial_dims), np.nan, solved)
    return np.where(resized(np.isnan(planes.original), solved.shape[-3:-1]), np.nan, solved)


def count_unchanged(before: np.ndarray, after: np.ndarray, span: float | None = None) -> int:
    """How many pixels keep all their channels; floats, to a millionth of their range."""
    same: Callable[..., Any] = np.equal
    if before.dtype.kind == "f":
        if span is None:
            span = float(np.fmax.reduce(before, None)) - float(np.fmin.reduce(before, None))
        tolerance = 1e-6 * span if np.isfinite(span) else 0.0
        same = partial(np.isclose, rtol=0, atol=tolerance, equal_nan=True)
    unchanged = 0
    for top in range(0, before.shape[-3], _ROWS_AT_ONCE):
        rows = np.s_[..., top : top + _ROWS_AT_ONCE, :, :]
        # NumPy's `all` is ten times slower along an axis as short as the channels.
        channels = np.moveaxis(same(before[rows], after[rows]), -1, 0)
        unchanged += int(np.count_nonzero(reduce(np.logical_and, channels)))
    return unchanged


def _blank_planes(pixels: np.ndarray, spatial_dims: int) -> np.ndarray:
    """Which channels of which images hold no data at all, and so nothing to fill in from."""
    return np.isnan(pixels).all(axis=tuple(range(-1 - spatial_dims, -1)), keepdims=True)


def _with_samples(picture: Decoded) -> np.ndarray:
    return picture.pixels if picture.axes[-1] == "S" else picture.pixels[..., None]


def _depth_axis(stack: dict[int, str]) -> int | None:
    """Z if there is one, or else the innermost axis that is not the channels."""
    candidates = [axis for axis, letter in stack.items() if letter == "Z"] or [
        axis for axis, letter in stack.items() if letter != "C"
    ]
    if stack and not candidates:
        raise ValueError(
            "its pages are channels, not slices, so it is no volume; drop --spatial-dims 3, "
            "or save it with the axes ZYX"
        )
    return candidates[-1] if candidates else None


def _spacing(picture: Decoded, letter: str, given: list[float] | None) -> tuple[float, ...]:
    """Only proportions are used, so that a weight means the same in nanometres as in pixels."""
    if given:
        z, y, x = given
    else:
        sizes = picture.spacing or {"Y": 1.0, "X": 1.0}
        y, x = sizes["Y"], sizes["X"]
        z = min(y, x) if letter == "T" else sizes.get("Z", min(y, x))
    return tuple(size / min(y, x) for size in (z, y, x))


def resized(array: np.ndarray, size: tuple[int, ...]) -> np.ndarray:
    """`(..., H, W, C)` at another height and width, by nearest neighbour."""
    for axis, length in zip((-3, -2), size, strict=True):
        if length != array.shape[axis]:
            nearest = (2 * np.arange(length) + 1) * array.shape[axis] // (2 * length)
            array = array.take(nearest, axis)
    return array
