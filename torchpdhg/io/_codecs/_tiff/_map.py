"""Mapping the pixels of a TIFF file whose pages are uncompressed and evenly spaced."""

import math
from typing import Any, BinaryIO

import numpy as np
from tifffile import PHOTOMETRIC

from torchpdhg.io._limits import truncated

_PLAIN = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.RGB, PHOTOMETRIC.SEPARATED)


class NotMappable(Exception):
    """The pixels must be decoded."""


def map_pages(file: BinaryIO, mode: Any, pages: list[Any], shape: tuple[int, ...]) -> np.ndarray:
    """Map pages as an array `(*shape, *page.shape)`. A single page stands for a run of them."""
    first = pages[0].keyframe
    plain = first.photometric in _PLAIN and first.bitspersample == 8 * first.dtype.itemsize
    if not (plain and first.is_final and first.tags.valueof("Orientation", 1) == 1):
        raise NotMappable
    starts = [page.dataoffsets[0] for page in pages]
    gaps = set(np.diff(starts).tolist()) or {first.nbytes}
    ends = (page.dataoffsets[-1] + page.databytecounts[-1] for page in pages)
    whole = all(end - start == first.nbytes for start, end in zip(starts, ends, strict=True))
    if len(gaps) > 1 or min(gaps) < first.nbytes or not whole:
        raise NotMappable
    (gap,), count = gaps, math.prod(shape)
    if starts[0] + gap * (count - 1) + first.nbytes > first.parent.filehandle.size:
        raise truncated("pixels are missing")
    dtype = np.dtype(first.parent.byteorder + first.dtype.str[1:])
    stored = np.memmap(file, np.uint8, mode, starts[0], gap * (count - 1) + first.nbytes)
    rows = np.ndarray((count, first.size), dtype, stored, strides=(gap, dtype.itemsize))
    return rows.reshape(*shape, *first.shape)
