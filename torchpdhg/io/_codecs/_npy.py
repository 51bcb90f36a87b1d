"""NumPy's .npy, without pickle."""

import math
import os
from typing import BinaryIO

import numpy as np
from numpy.lib import format as npy

from torchpdhg.io._limits import ImageFileError, check_size, truncated
from torchpdhg.io._picture import Picture, from_array


def read(file: BinaryIO, max_pixels: int | None) -> Picture:
    major, _ = npy.read_magic(file)
    shape, _, dtype = (npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0)(file)
    if dtype.hasobject:
        raise ImageFileError("it holds pickled objects, which are never loaded; save numbers")
    if dtype.kind not in "buif":
        raise ImageFileError(f"it holds {dtype} values; save integers or real floats")
    if len(shape) < 2:
        raise ImageFileError(f"its shape is {shape}, and an image has at least two axes")
    samples = shape[-1] if len(shape) > 2 and shape[-1] in (3, 4) else 1
    check_size(math.prod(shape) // samples, max_pixels)
    missing = file.tell() + math.prod(shape) * dtype.itemsize - file.seek(0, os.SEEK_END)
    if missing > 0:
        raise truncated(f"{missing:,} bytes of pixels are missing")
    file.seek(0)
    pixels = npy.read_array(file, allow_pickle=False)
    return from_array(pixels.astype(dtype.newbyteorder("="), copy=False), format="NPY")


def write(file: BinaryIO, picture: Picture) -> None:
    pixels = picture.pixels > 127 if picture.max_value == 1 else picture.pixels
    np.save(file, pixels, allow_pickle=False)
