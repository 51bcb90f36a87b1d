"""Between Pillow's images and pictures.

The codecs open files through Pillow's plug-in classes, not `Image.open`: that skips Pillow's own
size limit, which is global state and lower than ours.
"""

import io
from typing import Any, BinaryIO

import numpy as np
from PIL import Image

from torchpdhg.io._codecs._orientation import EXIF_PREFIX, upright_by_exif
from torchpdhg.io._decoded import Decoded, from_array

_PLAIN_MODES = ("1", "L", "LA", "RGB", "RGBA", "CMYK", "I", "F", "I;16", "I;16L", "I;16B", "I;16N")


def from_pillow(image: Image.Image, **metadata: Any) -> Decoded:
    """Decode `image`. Keywords take the place of what its `info` says."""
    image.load()
    info = image.info
    dpi = tuple(float(each) for each in info.get("dpi", (0, 0)))
    if min(dpi) > 0:
        metadata = {"resolution": dpi, "resolution_unit": "inch", **metadata}
    metadata.update(records_of(image))

    if image.mode not in _PLAIN_MODES or ("transparency" in info and image.mode in ("L", "RGB")):
        image = image.convert("RGBA" if image.has_transparency_data else "RGB")
    pixels = np.array(image)
    if image.mode == "CMYK":
        return upright_by_exif(Decoded(pixels, "YXS", color="cmyk", **metadata))
    return upright_by_exif(from_array(pixels, has_samples=pixels.ndim == 3, **metadata))


def records_of(image: Any) -> dict[str, Any]:
    """The profile, EXIF and XMP in an image's `info`, as a picture's attributes."""
    info = image.info
    return {
        "icc_profile": info.get("icc_profile") or None,
        "exif": (info.get("exif") or b"").removeprefix(EXIF_PREFIX) or None,
        "xmp": info.get("xmp") or None,
    }


def to_pillow(picture: Decoded) -> Image.Image:
    """Wrap the pixels of one 8-bit plane."""
    pixels = np.ascontiguousarray(picture.pixels)
    if picture.color == "cmyk":
        return Image.frombytes("CMYK", (pixels.shape[1], pixels.shape[0]), pixels.tobytes())
    return Image.fromarray(pixels)


def save(image: Image.Image, file: BinaryIO, format: str, **options: Any) -> None:
    """Encode in memory: given a real file, Pillow takes a short write to a full disk as done."""
    encoded = io.BytesIO()
    image.save(encoded, format, **options)
    file.write(encoded.getbuffer())
