"""NumPy's .npy, without pickle."""

import math
import os
from typing import Any, BinaryIO

import numpy as np
from numpy.lib import format as npy

from torchpdhg.io._codecs._appended import appended
from torchpdhg.io._decoded import Decoded, from_array
from torchpdhg.io._limits import ImageFileError, check_size, truncated


def read(file: BinaryIO, max_pixels: int | None) -> Decoded:
    dtype = _read_header(file, max_pixels)[2]
    file.seek(0)
    pixels = npy.read_array(file, allow_pickle=False)
    pixels = pixels.astype(dtype.newbyteorder("="), copy=False)
    return from_array(pixels, format="NPY", unkept=appended(file.read(4096)))


def map_pixels(file: BinaryIO, mode: Any) -> Decoded | None:
    shape, fortran_order, dtype = _read_header(file, None)
    if dtype.kind == "b":
        return None
    pixels = np.memmap(file, dtype, mode, file.tell(), shape, "F" if fortran_order else "C")
    return from_array(np.asarray(pixels), format="NPY")


def create(file: BinaryIO, picture: Decoded) -> int:
    """Write all but the pixels, and return the size of the whole file."""
    header = {"descr": picture.dtype.str, "fortran_order": False, "shape": picture.shape}
    npy.write_array_header_1_0(file, header)
    return file.tell() + picture.pixels.nbytes


def _read_header(file: BinaryIO, max_pixels: int | None) -> tuple[tuple[int, ...], bool, np.dtype]:
    """Check the header against the file's size, and stop where the pixels begin."""
    major, _ = npy.read_magic(file)
    read_header = npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0
    shape, fortran_order, dtype = read_header(file)
    if dtype.hasobject:
        raise ImageFileError("it holds pickled objects, which are never loaded; save numbers")
    if dtype.kind not in "buif" or dtype.itemsize > 8:
        raise ImageFileError(f"it holds {dtype} values; save integers or floats of up to 64 bits")
    if len(shape) < 2:
        raise ImageFileError(f"its shape is {shape}, and an image has at least two axes")
    samples = shape[-1] if len(shape) > 2 and shape[-1] in (3, 4) else 1
    check_size(math.prod(shape) // samples, max_pixels)
    start = file.tell()
    missing = start + math.prod(shape) * dtype.itemsize - file.seek(0, os.SEEK_END)
    if missing > 0:
        raise truncated(f"{missing:,} bytes of pixels are missing")
    file.seek(start)
    return shape, fortran_order, dtype


def write(file: BinaryIO, picture: Decoded) -> None:
    pixels = picture.pixels > 127 if picture.max_value == 1 else picture.pixels
    np.save(file, pixels, allow_pickle=False)
