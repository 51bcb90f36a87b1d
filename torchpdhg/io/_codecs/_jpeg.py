"""JPEG, through Pillow."""

from typing import Any, BinaryIO

from PIL.JpegImagePlugin import JpegImageFile

from torchpdhg.io._codecs._appended import appended, without_video
from torchpdhg.io._codecs._orientation import EXIF_PREFIX
from torchpdhg.io._codecs._pillow import from_pillow, save, to_pillow
from torchpdhg.io._decoded import Decoded
from torchpdhg.io._limits import ImageFileError, check_size

# The source's own tables would put back the blocking that denoising has just removed.
_QUALITY = 95
_IPTC_RESOURCE = 0x0404
_END_OF_IMAGE = b"\xff\xd9"
# The segments that are kept, that only describe the encoding, or that have a warning of their own.
_KNOWN_SEGMENTS = (
    b"JFIF",
    b"JFXX",
    b"Exif",
    b"http://ns.adobe.com/xap/",
    b"ICC_PROFILE",
    b"MPF",
    b"Photoshop",
    b"Adobe",
    b"Ducky",
)


def read(file: BinaryIO, max_pixels: int | None) -> Decoded:
    try:
        image = JpegImageFile(file)
    except SyntaxError as error:
        if "-bit layers" in str(error):
            raise ImageFileError("only 8-bit JPEG is supported; convert it to TIFF") from None
        raise
    check_size(image.width * image.height, max_pixels)
    metadata: dict[str, Any] = {"format": "JPEG", "native": image.info.get("comment")}
    across, down = image.info.get("jfif_density", (1, 1))
    if image.info.get("jfif_unit") == 0 and across != down and across * down > 0:
        metadata.update(resolution=(across, down), resolution_unit=None)
    unkept = []
    if "mp" in image.info:
        unkept.append("the further pictures inside the file")
    if _IPTC_RESOURCE in image.info.get("photoshop", ()):
        unkept.append("the IPTC record")
    for name, content in image.applist:
        if name != "COM" and not content.startswith(_KNOWN_SEGMENTS):
            unkept.append(f"the record {name}")
    # The header has been read, and the coded pixels never hold the end marker.
    rest = appended(file.read().partition(_END_OF_IMAGE)[2])
    unkept += [name for name in rest if "mp" not in image.info or "video" in name]
    return without_video(from_pillow(image, unkept=tuple(unkept), **metadata))


def write(file: BinaryIO, picture: Decoded) -> None:
    options: dict[str, Any] = {"icc_profile": picture.icc_profile, "comment": picture.native}
    if picture.dpi:
        options["dpi"] = picture.dpi
    if picture.exif:
        options["exif"] = EXIF_PREFIX + picture.exif
    if picture.xmp:
        options["xmp"] = picture.xmp
    save(to_pillow(picture), file, "JPEG", quality=_QUALITY, subsampling="4:4:4", **options)
