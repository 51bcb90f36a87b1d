"""Between a file's axes and a solver's: alpha is set aside, and no data becomes a mask."""

import argparse
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np

from torchpdhg.io._decoded import Decoded
from torchpdhg.io._nodata import is_marked

_ROWS_AT_ONCE = 256  # compared together, which bounds the temporary arrays


@dataclass(frozen=True)
class Planes:
    """One image as a solver takes it.

    Attributes:
        pixels: `(..., H, W, C)` or `(..., D, H, W, C)`, without alpha.
        mask: False where a pixel is NaN or the file's no-data value, or None if none is.
        spatial_dims: 2 or 3.
        spacing: For a volume, `(z, y, x)` in units of the shorter side of a pixel.
        original: The file's own pixels. In `pixels`, those without data are zero.
        order: For each axis of `pixels`, its place in the picture.
        alpha: The samples that were set aside, with the same axes.
        is_premultiplied: Whether the colours are premultiplied by alpha.
        missing: Where there is no data. `mask` is its opposite, except in planes that have none.
        guessed: Where `mask` is false, but `pixels` has a guess that a solve may lean on.
        affine: The picture's own, which places it in space.
    """

    pixels: np.ndarray
    mask: np.ndarray | None
    spatial_dims: int
    spacing: tuple[float, ...] | None
    original: np.ndarray
    order: tuple[int, ...]
    alpha: np.ndarray
    is_premultiplied: bool = False
    missing: np.ndarray | None = None
    guessed: np.ndarray | None = None
    affine: list[list[float]] | None = None

    @property
    def size(self) -> tuple[int, ...]:
        """The length of each spatial axis."""
        return self.pixels.shape[-1 - self.spatial_dims : -1]

    @property
    def span(self) -> float:
        """The greatest of the file's pixels that hold data, less the least."""
        known = self.original if self.missing is None else self.original[~self.missing]
        return float(known.max()) - float(known.min()) if known.size else 0.0


# Returns the `Result` after new pixels, which have the same axes but any height and width. They
# have the same dtype, or are floats in which the white of uint8 and uint16 is one.
Operation = Callable[[Planes], tuple[np.ndarray, Any]]


def to_planes(picture: Decoded, args: argparse.Namespace) -> Planes:
    planes = arrange(picture, args)
    pixels = planes.pixels
    is_finite = pixels.dtype.kind != "f" or np.isfinite([pixels.min(), pixels.max()]).all()
    if is_finite and picture.nodata is None:
        return planes
    missing = np.isnan(pixels) | is_marked(pixels, picture.nodata)
    pixels = np.where(missing, 0, pixels)
    if np.isinf(pixels).any():
        raise ValueError("the image holds infinite pixels; make them NaN, which means no data")
    if not missing.any():
        return planes
    mask = ~missing | blank_planes(missing, planes.spatial_dims)
    return replace(planes, pixels=pixels, mask=mask, missing=missing)


def arrange(picture: Decoded, args: argparse.Namespace) -> Planes:
    """Order the axes, without reading a pixel, and so without a mask."""
    colors, alpha = np.split(_with_samples(picture), [picture.samples - picture.alpha], axis=-1)
    y = colors.ndim - 3
    stack = {axis: picture.axes[axis] for axis in range(y)}
    last = [y, y + 1, y + 2]
    if args.joint_channels and colors.shape[-1] == 1 and "C" in picture.axes:
        last[-1] = picture.axes.index("C")
    elif args.color == "opponent" and colors.shape[-1] == 1:  # Red, green and blue may be pages.
        is_lone = len(stack) == 1 and args.spatial_dims == 2
        pages = (
            k for k, letter in stack.items() if colors.shape[k] == 3 and (letter == "C" or is_lone)
        )
        last[-1] = next(pages, last[-1])
    depth = _depth_axis(stack) if args.spatial_dims == 3 else None
    if depth is not None:
        last.insert(0, depth)
    order = (*(axis for axis in range(colors.ndim) if axis not in last), *last)
    spatial_dims = len(last) - 1
    pixels = colors.transpose(order)
    spacing = None if depth is None else _spacing(picture, stack[depth], args.spacing)
    alpha, is_premultiplied = alpha.transpose(order), picture.is_premultiplied
    return Planes(
        pixels,
        None,
        spatial_dims,
        spacing,
        pixels,
        order,
        alpha,
        is_premultiplied,
        affine=picture.affine,
    )


def from_planes(picture: Decoded, planes: Planes, solved: np.ndarray) -> Decoded:
    """Put `solved` in the place of `planes.pixels`."""
    pixels = solved.transpose(np.argsort(planes.order))
    if picture.alpha:
        alpha = interpolated(picture.pixels[..., -picture.alpha :], pixels.shape[-3:-1])
        pixels = np.concatenate([pixels, alpha], axis=-1)
    return picture.with_pixels(pixels if picture.axes[-1] == "S" else pixels[..., 0])


def visible(planes: Planes, mask: np.ndarray | None) -> np.ndarray | None:
    """Take the wholly transparent pixels out of a mask, in the planes that have others."""
    if not planes.alpha.size or planes.alpha[..., :1].all():
        return mask
    mask = np.ones(planes.pixels.shape, bool) if mask is None else mask
    seen = mask & (planes.alpha[..., :1] != 0)
    return np.where(blank_planes(~seen, planes.spatial_dims), mask, seen)


def white_of(dtype: np.dtype) -> int:
    """The pixel that a solver takes for one."""
    return np.iinfo(dtype).max if dtype.name in ("uint8", "uint16") else 1


def count_unchanged(before: np.ndarray, after: np.ndarray, span: float) -> int:
    """How many pixels keep all their channels; floats, to a millionth of their range."""
    same: Callable[..., Any] = np.equal
    if before.dtype.kind == "f":
        same = partial(np.isclose, rtol=0, atol=1e-6 * span, equal_nan=True)
    unchanged = 0
    for top in range(0, before.shape[-3], _ROWS_AT_ONCE):
        rows = np.s_[..., top : top + _ROWS_AT_ONCE, :, :]
        # NumPy's `all` is ten times slower along an axis as short as the channels.
        channels = np.moveaxis(same(before[rows], after[rows]), -1, 0)
        unchanged += int(np.count_nonzero(reduce(np.logical_and, channels)))
    return unchanged


def blank_planes(missing: np.ndarray, spatial_dims: int) -> np.ndarray:
    """Which channels of which images hold no data at all, and so nothing to fill in from."""
    return np.asarray(missing.all(axis=tuple(range(-1 - spatial_dims, -1)), keepdims=True))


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


def interpolated(array: np.ndarray, size: tuple[int, ...]) -> np.ndarray:
    """The same by bicubic interpolation, within the range of `array`."""
    if array.shape[-3:-1] == size:
        return array
    from PIL import Image

    planes = np.moveaxis(array, -1, 0)
    images = map(Image.fromarray, planes.reshape(-1, *planes.shape[-2:]).astype(np.float32))
    larger = np.array(
        [image.resize((size[1], size[0]), Image.Resampling.BICUBIC) for image in images]
    )
    larger = larger.clip(array.min(), array.max()).reshape(*planes.shape[:-2], *size)
    larger = larger if array.dtype.kind == "f" else np.rint(larger)
    return np.moveaxis(larger, 0, -1).astype(array.dtype)
