"""GeoTIFF's tags: where the pixels lie on the map, and which of them hold no data."""

from typing import Any

import numpy as np

from torchpdhg.io._codecs._tiff._storage import Storage, Tag
from torchpdhg.io._decoded import Decoded, to_levels
from torchpdhg.io._limits import ImageFileError
from torchpdhg.io._nodata import as_marker

_SCALE, _TIE_POINTS, _TRANSFORMATION, _KEYS = 33550, 33922, 34264, 34735
GEOTIFF_TAGS = (_SCALE, _TIE_POINTS, _TRANSFORMATION, _KEYS, 34736, 34737)
NODATA_TAG = 42113
_PIXEL_IS_POINT = [1025, 0, 1, 2]  # the key by which (0, 0) is a pixel's centre, not its corner
_ASCII, _DOUBLE = 2, 12


def nodata_of(page: Any) -> float | None:
    """tifffile's own reading gives zero both for no marker and for one that it cannot cast."""
    text = str(page.tags.valueof(NODATA_TAG, "")).strip().replace(",", ".")
    try:
        return int(text) if text.lstrip("-").isdecimal() else float(text) if text else None
    except ValueError:
        if "#" in text:  # as in 1.#QNAN, from old programs on Windows
            return np.nan
        raise ImageFileError(
            f"its no-data value {text!r} is no number; set it with gdal_edit -a_nodata"
        ) from None


def nodata_tag(picture: Decoded, storage: Storage) -> Tag:
    """The marker as the file stores it, which undoes what reading did to the pixels."""
    nodata: Any = picture.nodata
    if picture.dtype.kind == "u" and (marker := as_marker(nodata, picture.dtype)) is not None:
        level = ~np.array(marker) if storage.min_is_white else np.array(marker)
        keeps_depth = picture.max_value == 1 or picture.format == "TIFF"
        nodata = to_levels(level, picture.max_value) if picture.max_value and keeps_depth else level
    return NODATA_TAG, _ASCII, None, str(np.asarray(nodata).item()), True


def placed_tags(picture: Decoded, storage: Storage) -> list[Tag]:
    """The georeferencing of a picture that covers the same ground as its source, at any size."""
    tags = list(storage.placed_tags)
    if not tags or picture.plane_shape == storage.plane_shape:
        return tags
    if not np.allclose(np.multiply(storage.plane_shape, picture.zoom), picture.plane_shape):
        return []
    order = storage.byteorder
    keys = next((_numbers(tag, order + "u2") for tag in tags if tag[0] == _KEYS), np.zeros(0))
    centre = 0.5 * (_PIXEL_IS_POINT in keys[: len(keys) // 4 * 4].reshape(-1, 4).tolist())
    zoom = np.array(picture.zoom[::-1])
    first = centre / zoom - centre  # where the new (0, 0) lies among the old pixels
    for index, tag in enumerate(tags):
        if tag[0] in (_SCALE, _TIE_POINTS, _TRANSFORMATION):
            values = _numbers(tag, order + "f8")
            if tag[0] == _SCALE:
                values[:2] /= zoom
            elif tag[0] == _TIE_POINTS:
                points = values.reshape(-1, 6)
                points[:, :2] = (points[:, :2] - first) * zoom
            else:
                matrix = values.reshape(4, 4)
                matrix[:, 3] += matrix[:, :2] @ first
                matrix[:, :2] /= zoom
            tags[index] = (tag[0], _DOUBLE, len(values), values.tolist(), True)
    return tags


def _numbers(tag: Tag, dtype: str) -> np.ndarray:
    value = tag[3]
    return np.array(np.frombuffer(value, dtype) if isinstance(value, bytes) else value, float)
