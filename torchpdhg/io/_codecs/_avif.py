"""AVIF: metadata through Pillow, and pixels through imagecodecs, which keeps 10 and 12 bits."""

import io
import re
from typing import Any, BinaryIO

from imagecodecs import avif_decode, avif_encode
from PIL.AvifImagePlugin import AvifImageFile

from torchpdhg.io._codecs._appended import without_video
from torchpdhg.io._codecs._boxes import boxes, unless_srgb
from torchpdhg.io._codecs._orientation import EXIF_PREFIX, upright_by_exif
from torchpdhg.io._codecs._pillow import records_of, save, to_pillow
from torchpdhg.io._decoded import Decoded, from_levels, to_levels
from torchpdhg.io._limits import ImageFileError, check_size

_LOSSLESS, _SPEED = 100, 8  # slower speeds save a few percent of a lossless file
_TWELVE_BITS = 0x20  # in the third byte of the codec's configuration
_UNKEPT = {b"tmap": "the gain map", b"clap": "the crop", b"thmb": "the previews"}


def read(file: BinaryIO, max_pixels: int | None) -> Decoded:
    data = file.read()
    top = dict(boxes(data))
    image = AvifImageFile(io.BytesIO(data))
    check_size(image.width * image.height, max_pixels)
    if image.n_frames > 1:
        raise ImageFileError("it is an animation; save its frames as a multi-page TIFF")
    levels, header = avif_decode(data, 0), top.get(b"meta", b"")
    bits = 8
    if levels.itemsize > 1:
        flags = re.findall(rb"av1C\x81.(.)", header, re.DOTALL)
        bits = 12 if any(flag[0] & _TWELVE_BITS for flag in flags) else 10
    color = re.search(rb"colrnclx\0(.)\0(.)", header, re.DOTALL)
    unkept = [name for kind, name in _UNKEPT.items() if kind in header]
    if b"mpvd" in top:
        unkept.append("the appended video")
    picture = from_levels(
        levels,
        bits,
        format="AVIF",
        cicp=unless_srgb(color[1][0], color[2][0]) if color else None,
        unkept=tuple(unkept),
        **records_of(image),
    )
    # Pillow has put the file's rotation and mirroring into the EXIF record.
    return without_video(upright_by_exif(picture))


def obstacle(picture: Decoded) -> str | None:
    is_deep = picture.dtype.itemsize > 1
    return (
        "16 bits, only 8, 10 or 12" if is_deep and picture.max_value not in (1023, 4095) else None
    )


def notes(picture: Decoded) -> list[str]:
    if _has_records(picture) and picture.samples > 1:
        return ["AVIF with a profile, EXIF or XMP rounds the colours; .png would be exact"]
    return []


def losses(picture: Decoded) -> list[str]:
    is_lost = picture.cicp and _has_records(picture) and not picture.icc_profile
    return ["the primaries and transfer curve"] if is_lost else []


def write(file: BinaryIO, picture: Decoded) -> None:
    options: dict[str, Any] = {"speed": _SPEED}
    if _has_records(picture):  # Only Pillow writes them, and it rounds colours to YCbCr.
        options.update(icc_profile=picture.icc_profile, xmp=picture.xmp)
        options["exif"] = picture.exif and EXIF_PREFIX + picture.exif
        options["subsampling"] = "4:0:0" if picture.samples == 1 else "4:4:4"
        save(to_pillow(picture), file, "AVIF", quality=_LOSSLESS, **options)
        return
    levels = picture.pixels
    if picture.max_value and picture.dtype.itemsize > 1:
        levels = to_levels(levels, picture.max_value)
        options["bitspersample"] = picture.max_value.bit_length()
    options["primaries"], options["transfer"] = picture.cicp or (1, 13)
    file.write(avif_encode(levels.copy(), _LOSSLESS, **options))


def _has_records(picture: Decoded) -> bool:
    return picture.dtype.itemsize == 1 and bool(picture.icc_profile or picture.exif or picture.xmp)
