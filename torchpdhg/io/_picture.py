"""Pixels together with what their file said about them."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

Color = Literal["gray", "rgb", "cmyk"]
COLOR_SAMPLES = {"gray": 1, "rgb": 3, "cmyk": 4}
_INCHES = {"inch": 1.0, "cm": 1 / 2.54}


@dataclass(frozen=True, eq=False, repr=False)
class Picture:
    """An image with its metadata. `np.asarray(picture)` gives the pixels.

    Attributes:
        pixels: `(..., H, W)`, or `(..., H, W, S)` with several samples per pixel. Upright, in
            native byte order, with black at zero and any palette looked up.
        axes: One letter per axis, ending in `"YX"` or `"YXS"`. Before those come `Z` (depth),
            `T` (time), `C` (channel), and `I` or `Q` for pages of unknown meaning.
        color: `"gray"`, `"rgb"` or `"cmyk"`.
        alpha: How many of the last samples are alpha, normally 0 or 1.
        max_value: The file's white where its depth is not 8 or 16 bits, such as 15 for 4 bits.
            `pixels` is stretched to the whole range of its dtype, and shrunk again on writing.
        resolution: Pixels per `resolution_unit` along x and y.
        resolution_unit: `"inch"`, `"cm"`, or None where `resolution` is only a ratio.
        spacing: The size of a voxel in `unit`, under the keys `"X"`, `"Y"` and perhaps `"Z"`.
        unit: The unit of `spacing`, such as `"µm"`.
        icc_profile: The colour profile.
        exif: The camera's record, with the orientation set to upright.
        xmp: The XMP packet, likewise.
        format: The format it was read from, such as `"PNG"`.

    Example:
        >>> stack = Picture(np.zeros((5, 8, 8), np.uint16), "ZYX", spacing=dict(Z=2, Y=1, X=1))
        >>> stack
        Picture(shape=(5, 8, 8), dtype=uint16, axes='ZYX', color='gray')
        >>> stack.with_pixels(np.ones((5, 16, 16), np.uint16)).spacing
        {'Z': 2, 'Y': 0.5, 'X': 0.5}
    """

    pixels: np.ndarray
    axes: str
    _: KW_ONLY
    color: Color = "gray"
    alpha: int = 0
    max_value: int | None = None
    resolution: tuple[float, float] | None = None
    resolution_unit: Literal["inch", "cm"] | None = None
    spacing: Mapping[str, float] | None = None
    unit: str | None = None
    icc_profile: bytes | None = None
    exif: bytes | None = None
    xmp: bytes | None = None
    format: str | None = None
    # The further images of a TIFF file whose pages do not form one array.
    _following: tuple["Picture", ...] = ()
    # What a codec leaves for itself to write back, and the names of it to tell a user who converts.
    _native: Any = None
    _native_only: tuple[str, ...] = ()
    # The names of what the file held and no writer can put back.
    _unkept: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        shape, axes = self.pixels.shape, self.axes
        if self.pixels.dtype.kind not in "uif":
            raise TypeError(f"pixels must be integers or real floats, not {self.pixels.dtype}")
        if self.pixels.size == 0:
            raise ValueError(f"the image is empty: its shape is {shape}")
        if len(axes) != len(shape) or not axes.endswith(("YX", "YXS")):
            raise ValueError(
                f"axes={axes!r} must name each axis of the shape {shape} and end in 'YX' or 'YXS'"
            )
        if self.samples - self.alpha < COLOR_SAMPLES[self.color]:
            raise ValueError(
                f"color={self.color!r} and alpha={self.alpha} need more samples per pixel than "
                f"the {self.samples} of the shape {shape} with axes={axes!r}"
            )

    def __repr__(self) -> str:
        more = f", and {len(self._following)} more in .parts" if self._following else ""
        return (
            f"Picture(shape={self.shape}, dtype={self.dtype}, axes={self.axes!r}, "
            f"color={self.color!r}{more})"
        )

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        if self._following:
            raise ValueError(
                f"the file holds {len(self.parts)} images that differ in size or kind, so they "
                "are not one array; take them one at a time from .parts"
            )
        return np.array(self.pixels, dtype) if copy else np.asarray(self.pixels, dtype)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of `pixels`."""
        return self.pixels.shape

    @property
    def dtype(self) -> np.dtype:
        """The dtype of `pixels`."""
        return self.pixels.dtype

    @property
    def samples(self) -> int:
        """The number of samples per pixel, alpha included."""
        return self.shape[-1] if self.axes[-1] == "S" else 1

    @property
    def dpi(self) -> tuple[float, float] | None:
        """Pixels per inch along x and y, if the file gives an absolute resolution."""
        if self.resolution is None or self.resolution_unit is None:
            return None
        inches = _INCHES[self.resolution_unit]
        return self.resolution[0] / inches, self.resolution[1] / inches

    @property
    def parts(self) -> tuple["Picture", ...]:
        """Every image of the file: one, unless it is a TIFF whose pages differ in size or kind."""
        return (replace(self, _following=()), *self._following)

    def with_pixels(self, pixels: ArrayLike) -> "Picture":
        """Return this picture with other pixels, of the same shape but for height and width.

        A new height or width covers the same extent, so resolution and spacing follow it.
        """
        pixels = np.asarray(pixels)
        y = self.axes.rindex("Y")
        if pixels.ndim != len(self.axes) or any(
            new != old and axis not in (y, y + 1)
            for axis, (new, old) in enumerate(zip(pixels.shape, self.shape, strict=True))
        ):
            raise ValueError(
                f"pixels of shape {pixels.shape} do not fit a picture of shape {self.shape} with "
                f"axes {self.axes!r}: only Y and X may change"
            )
        zoom_y, zoom_x = pixels.shape[y] / self.shape[y], pixels.shape[y + 1] / self.shape[y + 1]
        resolution, spacing = self.resolution, self.spacing
        if resolution is not None:
            resolution = (resolution[0] * zoom_x, resolution[1] * zoom_y)
        if spacing is not None:
            spacing = {**spacing, "Y": spacing["Y"] / zoom_y, "X": spacing["X"] / zoom_x}
        max_value = self.max_value if pixels.dtype == self.dtype else None
        return replace(
            self, pixels=pixels, resolution=resolution, spacing=spacing, max_value=max_value
        )


def join_parts(parts: list[Picture]) -> Picture:
    """The inverse of `Picture.parts`."""
    return replace(parts[0], _following=tuple(parts[1:]))


def from_array(pixels: np.ndarray, has_samples: bool | None = None, **metadata: Any) -> Picture:
    """Wrap an array whose last axis may hold samples: grey, grey and alpha, RGB or RGBA.

    Unless `has_samples` says otherwise, it does if it is a third axis of length 3 or 4.
    """
    if pixels.ndim < 2:
        raise ValueError(f"an image has at least two axes, and this has the shape {pixels.shape}")
    if pixels.dtype == bool:
        pixels, metadata = stretch(pixels, 1), {**metadata, "max_value": 1}
    if has_samples is None:
        has_samples = pixels.ndim > 2 and pixels.shape[-1] in (3, 4)
    if not has_samples:
        return Picture(pixels, "YX".rjust(pixels.ndim, "Q"), **metadata)
    color: Color = "rgb" if pixels.shape[-1] >= 3 else "gray"
    alpha = pixels.shape[-1] - COLOR_SAMPLES[color]
    return Picture(pixels, "YXS".rjust(pixels.ndim, "Q"), color=color, alpha=alpha, **metadata)


def stretch(levels: np.ndarray, max_value: int) -> np.ndarray:
    """Map the integers 0 to `max_value` onto the whole range of uint8 or uint16."""
    dtype = np.uint8 if max_value <= 255 else np.uint16
    table = np.rint(np.linspace(0, np.iinfo(dtype).max, max_value + 1)).astype(dtype)
    return table[levels.astype(np.uint8) if levels.dtype == bool else levels]


def shrink(pixels: np.ndarray, max_value: int) -> np.ndarray:
    """The inverse of `stretch`, to the nearest level."""
    table = np.rint(np.linspace(0, max_value, np.iinfo(pixels.dtype).max + 1))
    return table.astype(pixels.dtype)[pixels]
