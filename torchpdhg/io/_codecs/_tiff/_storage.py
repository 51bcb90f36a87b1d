"""What the TIFF reader leaves for the writer."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from torchpdhg.io._decoded import Decoded

Tag = tuple[int, int, int | None, Any, bool]


@dataclass(frozen=True)
class Storage:
    """How one image was stored, so that it can be stored the same way."""

    byteorder: Any = None
    compression: int = 1
    predictor: bool = False
    planar: bool = False
    # Where Y and X stood in the stored array, if not last.
    plane_at: tuple[int, int] | None = None
    min_is_white: bool = False
    is_inverted: bool = False  # by the reader, as unsigned samples of such a page are
    premultiplied: bool = False
    lookup_table: np.ndarray | None = None
    tags: tuple[Tag, ...] = ()
    # Tags that speak of pixel positions, and the height and width for which they hold.
    placed_tags: tuple[Tag, ...] = ()
    plane_shape: tuple[int, ...] = ()
    # "imagej", "ome", "shaped" (tifffile's JSON) or "plain", and that dialect's description.
    dialect: str | None = None
    description: Any = None
    # The description is written back only while the file's `layout` is still this.
    layout: tuple = ()


def layout(parts: list[Decoded] | tuple[Decoded, ...]) -> tuple:
    """All that a description may state and that `Picture.with_pixels` leaves alone."""
    return tuple(
        (part.axes, part.shape[: part.axes.rindex("Y")], part.samples, part.dtype, _extent(part))
        for part in parts
    )


def is_outdated(picture: Decoded) -> bool:
    """Whether the picture has changed so that its file's description cannot be written back."""
    storage = picture.native or Storage()
    # tifffile's own description is mostly the shape and the axes, which are written afresh.
    described = bool(storage.description) and storage.dialect != "shaped"
    return described and bool(storage.layout) and storage.layout != layout(picture.parts)


def _extent(part: Decoded) -> tuple | None:
    """The depth of a voxel, and the height and width of the image, less rounding errors."""
    if part.spacing is None:
        return None
    y = part.axes.rindex("Y")
    sides = part.spacing["Y"] * part.shape[y], part.spacing["X"] * part.shape[y + 1]
    return part.spacing_unit, part.spacing.get("Z"), *map(np.float32, sides)
