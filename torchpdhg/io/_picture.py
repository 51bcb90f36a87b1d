"""Pixels together with what their file said about them."""

import re
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Real
from typing import Literal, Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

Color = Literal["gray", "rgb", "cmyk"]
COLOR_SAMPLES = {"gray": 1, "rgb": 3, "cmyk": 4}
METRES_PER_INCH = 0.0254
_INCHES = {"inch": 1.0, "cm": 1 / 2.54}
_MAX_VALUES = {"uint8": range(1, 2**8), "uint16": range(2**8, 2**16)}


@dataclass(frozen=True, eq=False, repr=False)
class Picture:
    """An image with its metadata, as `read_image` returns it and `write_image` takes it.

    `np.asarray(picture)` gives the pixels. A picture is frozen: change its pixels with
    `with_pixels`, and its metadata with `dataclasses.replace`. Both keep whatever else the file
    said, such as an OME description, for writing it back.

    Attributes:
        pixels: An array `(..., H, W)`, or `(..., H, W, S)` with several samples per pixel. Those
            of a file are upright, in native byte order, with black at zero and any palette looked
            up.
        axes: One letter per axis, ending in `"YX"` or `"YXS"`. Before those come `Z` (depth),
            `T` (time), `C` (channel), and `I` or `Q` for pages of unknown meaning.
        color: `"gray"`, `"rgb"` or `"cmyk"`. Samples between these and alpha are further bands.
        alpha: How many of the last samples are alpha, normally 0 or 1.
        max_value: The file's white where its depth is not 8 or 16 bits, such as 15 for 4 bits.
            `pixels` is stretched to the whole range of uint8, or above 255 of uint16, and shrunk
            again on writing.
        nodata: The value that marks a sample as holding no data, as -9999 often does in a map.
        resolution: Pixels per `resolution_unit` along x and y.
        resolution_unit: `"inch"`, `"cm"`, or None where `resolution` is only a ratio.
        spacing: The size of a voxel, under the keys `"X"`, `"Y"` and perhaps `"Z"`.
        spacing_unit: The unit of `spacing`, such as `"µm"`.
        icc_profile: The colour profile.
        exif: The camera's record, with the orientation set to upright.
        xmp: The XMP packet, likewise.

    Example:
        >>> stack = Picture(np.zeros((5, 8, 8), np.uint16), "ZYX", spacing=dict(Z=2, Y=1, X=1))
        >>> stack
        Picture(shape=(5, 8, 8), dtype=uint16, axes='ZYX', color='gray')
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
    spacing_unit: str | None = None
    icc_profile: bytes | None = None
    exif: bytes | None = None
    xmp: bytes | None = None
    nodata: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "pixels", as_pixels(self.pixels))
        self._check_pixels()
        self._check_measures()

    def __repr__(self) -> str:
        more = f", and {others} more in .parts" if (others := len(self.parts) - 1) else ""
        return (
            f"Picture(shape={self.shape}, dtype={self.dtype}, axes={self.axes!r}, "
            f"color={self.color!r}{more})"
        )

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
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
    def format(self) -> str | None:
        """The format that it was read from, such as `"PNG"`, `"TIFF"`, `"PNM"` or `"NPY"`."""
        return None

    @property
    def parts(self) -> tuple["Picture", ...]:
        """Every image of the file: one, unless they are unlike TIFF pages or FITS extensions."""
        return (self,)

    def with_pixels(self, pixels: ArrayLike) -> Self:
        """Return this picture with other pixels, of the same shape but for height and width.

        Args:
            pixels: With this picture's axes, and of any real dtype. A new height or width covers
                the same extent, so resolution and spacing follow it.

        Example:
            >>> small = Picture(np.zeros((8, 8)), "YX", spacing=dict(Y=1, X=1))
            >>> small.with_pixels(np.ones((16, 16))).spacing
            {'Y': 0.5, 'X': 0.5}
        """
        pixels = as_pixels(pixels)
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

    def _check_pixels(self) -> None:
        shape, axes, max_value = self.shape, self.axes, self.max_value
        if self.dtype.kind not in "uif":
            raise TypeError(f"pixels must be integers or real floats, not {self.dtype}")
        if self.pixels.size == 0:
            raise ValueError(f"the image is empty: its shape is {shape}")
        if len(axes) != len(shape) or not re.fullmatch("[^YXS]*YXS?", axes):
            raise ValueError(
                f"axes={axes!r} must name each axis of the shape {shape}, with Y, X and S only in "
                "its ending 'YX' or 'YXS'"
            )
        if self.color not in COLOR_SAMPLES:
            raise ValueError(f"color must be 'gray', 'rgb' or 'cmyk', not {self.color!r}")
        if not 0 <= self.alpha <= self.samples - COLOR_SAMPLES[self.color]:
            raise ValueError(
                f"color={self.color!r} and alpha={self.alpha} do not fit the {self.samples} "
                f"samples per pixel of the shape {shape} with axes={axes!r}"
            )
        if max_value is not None and max_value not in _MAX_VALUES.get(self.dtype.name, ()):
            raise ValueError(
                f"max_value={max_value} does not fit {self.dtype} pixels; it is 1 to 255 for "
                "uint8, 256 to 65535 for uint16, and otherwise None"
            )

    def _check_measures(self) -> None:
        resolution, spacing = self.resolution, self.spacing
        if not isinstance(self.nodata, Real | None):
            raise TypeError(f"nodata must be a number or None, not {self.nodata!r}")
        if resolution is not None and np.shape(resolution) != (2,):
            raise ValueError(f"resolution must be a pair (x, y), not {resolution!r}")
        if self.resolution_unit not in (None, *_INCHES):
            raise ValueError(
                f"resolution_unit must be 'inch', 'cm' or None, not {self.resolution_unit!r}"
            )
        if spacing is not None and not (
            isinstance(spacing, Mapping)
            and set(spacing) - {"Z"} == {"Y", "X"}
            and min(spacing.values()) > 0
        ):
            raise ValueError(f"spacing must be positive, like dict(Z=2, Y=1, X=1), not {spacing!r}")


def as_pixels(values: ArrayLike) -> np.ndarray:
    if hasattr(values, "filled") and np.ma.is_masked(values):  # `np.ma` is slow to import.
        raise TypeError(
            "no image file keeps an array's mask; pass array.filled(np.nan) or the like"
        )
    return np.asarray(values)
