"""WebP, through Pillow. It is always written losslessly."""

import threading
from typing import BinaryIO

from PIL import Image
from PIL.WebPImagePlugin import WebPImageFile

from torchpdhg.io._codecs._appended import appended
from torchpdhg.io._codecs._pillow import from_pillow, save, to_pillow
from torchpdhg.io._decoded import Decoded
from torchpdhg.io._limits import ImageFileError, check_size

_LIMIT_LOCK = threading.Lock()


def read(file: BinaryIO, max_pixels: int | None) -> Decoded:
    image = _open(file)
    check_size(image.width * image.height, max_pixels)
    if image.n_frames > 1:
        raise ImageFileError("it is an animation; save its frames as a multi-page TIFF")
    file.seek(4)
    file.seek(8 + int.from_bytes(file.read(4), "little"))
    return from_pillow(image, format="WebP", unkept=appended(file.read()))


def _open(file: BinaryIO) -> WebPImageFile:
    """This plug-in applies Pillow's size limit itself, so lift it for the rare file past it."""
    try:
        return WebPImageFile(file)
    except Image.DecompressionBombError:
        file.seek(0)
    with _LIMIT_LOCK:
        limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
        try:
            return WebPImageFile(file)
        finally:
            Image.MAX_IMAGE_PIXELS = limit


def write(file: BinaryIO, picture: Decoded) -> None:
    save(
        to_pillow(picture).convert("RGBA" if picture.alpha else "RGB"),
        file,
        "WEBP",
        lossless=True,
        exact=True,  # keeps the colours under transparent pixels
        quality=25,  # for lossless files this is the effort
        icc_profile=picture.icc_profile,
        exif=picture.exif or b"",
        xmp=picture.xmp or b"",
    )
