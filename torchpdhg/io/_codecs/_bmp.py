"""BMP, through Pillow, and through imagecodecs for the header that alpha needs."""

from typing import BinaryIO

import numpy as np
from PIL import Image
from PIL.BmpImagePlugin import BmpImageFile

from torchpdhg.io._codecs._pillow import from_pillow, save, to_pillow
from torchpdhg.io._decoded import Decoded
from torchpdhg.io._limits import check_size
from torchpdhg.io._picture import METRES_PER_INCH

_RESOLUTION_OFFSET = 38


def read(file: BinaryIO, max_pixels: int | None) -> Decoded:
    image = BmpImageFile(file)
    check_size(image.width * image.height, max_pixels)
    return from_pillow(image, format="BMP")


def write(file: BinaryIO, picture: Decoded) -> None:
    image, dpi = to_pillow(picture), picture.dpi or (0, 0)
    if picture.alpha:
        from imagecodecs import bmp_encode

        file.write(bmp_encode(np.asarray(image.convert("RGBA"))))
        file.seek(_RESOLUTION_OFFSET)  # the encoder takes one resolution for both axes
        file.write(np.rint(np.divide(dpi, METRES_PER_INCH)).astype("<i4").tobytes())
        return
    if picture.max_value == 1 and image.mode == "L":
        image = image.convert("1", dither=Image.Dither.NONE)
    save(image, file, "BMP", dpi=dpi)
