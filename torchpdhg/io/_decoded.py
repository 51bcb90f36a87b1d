"""A picture as the codecs know it: with what its reader leaves for a writer."""

from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from torchpdhg.io._picture import COLOR_SAMPLES, Color, Picture
from torchpdhg.io._scaling import Scaling


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Decoded(Picture):
    """What `read_image` returns, and what every writer takes. Users see only the `Picture`.

    It is a subclass so that its state survives `with_pixels` and `dataclasses.replace`.

    Attributes:
        format: The name of the format that it was read from.
        following: The further images of a file whose images do not form one array.
        native: What the codec of `format` needs to write it back as it was.
        native_only: The names of the metadata in `native`, to tell a user who converts.
        unkept: The names of what the file held and no writer can put back.
        notes: What else to tell whoever writes it.
        scaling: How the file's integers gave the pixels, if those are scaled.
        affine: Four rows that take (x, y, z, 1) of the pixels as they were read to a position in
            `spacing_unit`, with axes that point to the patient's right, front and head.
        cicp: The codes of the primaries and the transfer curve in ITU-T H.273, unless sRGB's.
        zoom: How much `with_pixels` has enlarged height and width since it was read.
        destination: For a writer, the name of its file in lower case.
    """

    format: str | None = None
    following: tuple["Decoded", ...] = ()
    native: Any = None
    native_only: tuple[str, ...] = ()
    unkept: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    scaling: Scaling | None = None
    affine: list[list[float]] | None = None
    cicp: tuple[int, int] | None = None
    zoom: tuple[float, float] = (1.0, 1.0)
    destination: str = ""

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        if self.following:
            raise ValueError(
                f"the file holds {len(self.parts)} images that differ in size or kind, so they "
                "are not one array; take them one at a time from .parts"
            )
        return super().__array__(dtype, copy)

    @property
    def parts(self) -> tuple["Decoded", ...]:
        return (replace(self, following=()), *self.following)

    @property
    def is_premultiplied(self) -> bool:
        return getattr(self.native, "premultiplied", False)

    @property
    def plane_shape(self) -> tuple[int, ...]:
        return self.shape[self.axes.rindex("Y") :][:2]

    def with_pixels(self, pixels: ArrayLike) -> Self:
        changed = super().with_pixels(pixels)
        down, across = np.divide(changed.plane_shape, self.plane_shape) * self.zoom
        return replace(changed, zoom=(float(down), float(across)))


def as_decoded(picture: Picture) -> Decoded:
    if isinstance(picture, Decoded):
        return picture
    return Decoded(**{field.name: getattr(picture, field.name) for field in fields(Picture)})


def join_parts(parts: list[Decoded]) -> Decoded:
    """The inverse of `Decoded.parts`."""
    return replace(parts[0], following=tuple(parts[1:]))


def from_array(pixels: np.ndarray, has_samples: bool | None = None, **metadata: Any) -> Decoded:
    """Wrap an array whose last axis may hold samples: grey, grey and alpha, RGB or RGBA.

    Unless `has_samples` says otherwise, it does if it is a third axis of length 3 or 4.
    """
    if pixels.ndim < 2:
        raise ValueError(f"an image has at least two axes, and this has the shape {pixels.shape}")
    if pixels.dtype == bool:
        pixels, metadata = to_full_range(pixels, 1), {**metadata, "max_value": 1}
    if has_samples is None:
        has_samples = pixels.ndim > 2 and pixels.shape[-1] in (3, 4)
    if not has_samples:
        return Decoded(pixels, "YX".rjust(pixels.ndim, "Q"), **metadata)
    color: Color = "rgb" if pixels.shape[-1] >= 3 else "gray"
    alpha = pixels.shape[-1] - COLOR_SAMPLES[color]
    return Decoded(pixels, "YXS".rjust(pixels.ndim, "Q"), color=color, alpha=alpha, **metadata)


def from_levels(levels: np.ndarray, bits: int, **metadata: Any) -> Decoded:
    """Wrap one plane of samples that use only their lowest `bits` bits."""
    if bits < 16 and bits != 8 and levels.dtype.kind == "u":
        metadata["max_value"] = 2**bits - 1
        levels = to_full_range(levels, 2**bits - 1)
    return from_array(levels, levels.ndim == 3, **metadata)


def to_full_range(levels: np.ndarray, max_value: int) -> np.ndarray:
    """Map the integers 0 to `max_value` onto the whole range of uint8 or uint16."""
    dtype = np.uint8 if max_value <= 255 else np.uint16
    table = np.rint(np.linspace(0, np.iinfo(dtype).max, max_value + 1)).astype(dtype)
    return table[levels.astype(np.uint8) if levels.dtype == bool else levels]


def to_levels(pixels: np.ndarray, max_value: int) -> np.ndarray:
    """The inverse of `to_full_range`, to the nearest level."""
    table = np.rint(np.linspace(0, max_value, np.iinfo(pixels.dtype).max + 1))
    return table.astype(pixels.dtype)[pixels]
