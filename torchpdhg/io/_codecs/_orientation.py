"""Turning a picture upright, and making its metadata agree."""

import re
from collections.abc import MutableMapping
from dataclasses import replace
from typing import Any

import numpy as np

from torchpdhg.io._decoded import Decoded

_ORIENTATION, _EXIF_DIRECTORY = 0x0112, 0x8769
_X_RESOLUTION, _Y_RESOLUTION, _PIXEL_WIDTH, _PIXEL_HEIGHT = 0x011A, 0x011B, 0xA002, 0xA003
_XMP_ORIENTATION = re.compile(rb"""(tiff:Orientation\s*(?:=\s*["']|>))[2-8]""")
EXIF_PREFIX = b"Exif\0\0"


def upright(picture: Decoded, orientation: int) -> Decoded:
    """Apply an orientation as TIFF and EXIF number them. Other numbers mean upright."""
    if orientation not in range(2, 9):
        return picture
    pixels, resolution, spacing = picture.pixels, picture.resolution, picture.spacing
    y = picture.axes.rindex("Y")
    if orientation >= 5:
        pixels = pixels.swapaxes(y, y + 1)
        resolution = resolution and (resolution[1], resolution[0])
        spacing = spacing and {**spacing, "Y": spacing["X"], "X": spacing["Y"]}
    if orientation in (2, 3, 6, 7):
        pixels = np.flip(pixels, y + 1)
    if orientation in (3, 4, 7, 8):
        pixels = np.flip(pixels, y)
    xmp = picture.xmp and _XMP_ORIENTATION.sub(rb"\g<1>1", picture.xmp)
    return replace(picture, pixels=pixels.copy(), resolution=resolution, spacing=spacing, xmp=xmp)


def upright_by_exif(picture: Decoded) -> Decoded:
    """Apply the orientation in a picture's EXIF record, and reset it there."""
    if not picture.exif:
        return picture
    from PIL.Image import Exif

    record = Exif()
    try:
        record.load(picture.exif)
        orientation = int(record.get(_ORIENTATION, 1))
    except Exception:  # viewers show such a picture as it is stored
        return picture
    if orientation not in range(2, 9):
        return picture
    picture = upright(picture, orientation)
    try:
        record[_ORIENTATION] = 1
        if orientation >= 5:
            _swap(record, _X_RESOLUTION, _Y_RESOLUTION)
            if _EXIF_DIRECTORY in record:
                _swap(record.get_ifd(_EXIF_DIRECTORY), _PIXEL_WIDTH, _PIXEL_HEIGHT)
        return replace(picture, exif=record.tobytes().removeprefix(EXIF_PREFIX))
    except Exception:  # cameras write tags that Pillow can read but not write
        return replace(picture, exif=None, unkept=(*picture.unkept, "a malformed EXIF record"))


def _swap(tags: MutableMapping[int, Any], x: int, y: int) -> None:
    if x in tags and y in tags:
        tags[x], tags[y] = tags[y], tags[x]
