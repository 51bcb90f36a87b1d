"""PBM, PGM and PPM, through netpbmfile: Pillow would cut 16-bit PPM to 8 bits."""

import os
from typing import BinaryIO

import netpbmfile
import numpy as np

from torchpdhg.io._decoded import Decoded, from_array, to_full_range, to_levels
from torchpdhg.io._limits import ImageFileError, check_size, truncated


def read(file: BinaryIO, max_pixels: int | None) -> Decoded:
    source = netpbmfile.NetpbmFile(file)
    check_size(source.width * source.height, max_pixels)
    if not 0 < source.maxval < 65536:
        raise ImageFileError(f"its maximum value is {source.maxval}, outside 1 to 65535")
    if source.magicnumber in ("P4", "P5", "P6"):
        _check_raster(source, file)
    levels = source.asarray()
    if levels.size != source.height * source.width * source.depth:
        raise ImageFileError("it holds more pixels than its header says; export it again")
    if levels.max() > source.maxval:
        raise ImageFileError(f"it holds values above its stated maximum of {source.maxval}")
    shape = (source.height, source.width, 3)[: 3 if source.depth == 3 else 2]
    levels = levels.reshape(shape)
    if levels.dtype == bool:
        return from_array(~levels, format="PNM")  # in a bitmap, 1 is ink
    max_value = None if source.maxval in (255, 65535) else source.maxval
    return from_array(to_full_range(levels, source.maxval), max_value=max_value, format="PNM")


def _check_raster(source: netpbmfile.NetpbmFile, file: BinaryIO) -> None:
    row = -(-source.width // 8) if source.magicnumber == "P4" else source.width * source.depth
    end = source.dataoffset + source.height * row * source.dtype.itemsize
    surplus = file.seek(0, os.SEEK_END) - end
    if surplus < 0:
        raise truncated(f"{-surplus:,} bytes of pixels are missing")
    file.seek(source.dataoffset - 1)
    if surplus == 1 and file.read(2) == b"\r\n":  # a header written with Windows line ends
        source.dataoffset += 1
        return
    file.seek(end)
    if file.read(64).lstrip()[:2] in (b"P4", b"P5", b"P6"):
        raise ImageFileError("it holds several images; split it, or save it as a multi-page TIFF")


def write(file: BinaryIO, picture: Decoded) -> None:
    pixels = picture.pixels
    max_value = picture.max_value or np.iinfo(pixels.dtype).max
    if picture.max_value:
        pixels = to_levels(pixels, max_value)
    if picture.color == "rgb":
        netpbmfile.imwrite(file, pixels, magicnumber="P6", maxval=max_value)
    elif max_value == 1:
        netpbmfile.imwrite(file, pixels == 0, magicnumber="P4", maxval=1)
    else:
        netpbmfile.imwrite(file, pixels, magicnumber="P5", maxval=max_value)
