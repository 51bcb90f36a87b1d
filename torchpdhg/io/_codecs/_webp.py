"""WebP, through Pillow. It is always written losslessly."""

from typing import BinaryIO

from PIL.WebPImagePlugin import WebPImageFile

from torchpdhg.io._codecs._pillow import from_pillow, save, to_pillow
from torchpdhg.io._limits import ImageFileError, check_size
from torchpdhg.io._picture import Picture


def read(file: BinaryIO, max_pixels: int | None) -> Picture:
    image = WebPImageFile(file)
    check_size(image.width * image.height, max_pixels)
    if image.n_frames > 1:
        raise ImageFileError("it is an animation; save its frames as a multi-page TIFF")
    return from_pillow(image, format="WebP")


def write(file: BinaryIO, picture: Picture) -> None:
    save(
        to_pillow(picture).convert("RGBA" if picture.alpha else "RGB"),
        file,
        "WEBP",
        lossless=True,
        exact=True,  # keeps the colours under transparent pixels
        quality=25,  # for lossless files this is the effort
        icc_profile=picture.icc_profile if picture.color == "rgb" else None,
        exif=picture.exif or b"",
        xmp=picture.xmp or b"",
    )
