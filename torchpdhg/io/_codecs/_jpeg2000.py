"""JPEG 2000, through imagecodecs, which keeps every depth. It is always written losslessly."""

import struct
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
from imagecodecs import jpeg2k_decode, jpeg2k_encode

from torchpdhg.io._codecs._boxes import box, boxes
from torchpdhg.io._decoded import Decoded, from_levels, to_levels
from torchpdhg.io._limits import ImageFileError, check_size
from torchpdhg.io._picture import COLOR_SAMPLES, Color
from torchpdhg.io._transparency import straightened

_CODESTREAM = b"\xff\x4f\xff\x51"
_START = box(b"jP  ", b"\r\n\x87\n") + box(b"ftyp", b"jp2 \0\0\0\0jp2 ")
_SPACES: dict[Color, int] = {"cmyk": 12, "rgb": 16, "gray": 17}
_RECORDS = (b"uuid", b"uinf", b"xml ", b"asoc", b"jp2i")  # georeferencing, EXIF, XMP and rights
_RECORDS_NAME = "the resolution and the embedded records"
_COLOR, _OPACITY, _PREMULTIPLIED, _OTHER = 0, 1, 2, 65535


def read(file: BinaryIO, max_pixels: int | None) -> Decoded:
    data = file.read()
    top = [(b"jp2c", data)] if data.startswith(_CODESTREAM) else list(boxes(data))
    stream = next(content for kind, content in top if kind == b"jp2c")
    header = dict(reversed(list(boxes(dict(top).get(b"jp2h", b"")))))  # The first of a type counts.
    right, bottom, left, above, components = struct.unpack_from(">8x4I16xH", stream)
    check_size((right - left) * (bottom - above), max_pixels, components)
    if len(depths := set(stream[42 : 42 + 3 * components : 3])) > 1:
        raise ImageFileError("its bands differ in depth; convert it to TIFF with gdal_translate")
    space = header.get(b"colr", b"\1")
    profile = space[3:] if space[0] > 1 else None
    has_palette = b"pclr" in header
    # Given the whole file, the decoder would convert the colours of a profile to sRGB.
    is_bare = not has_palette and (profile or space[3:] == _SPACES["cmyk"].to_bytes(4))
    levels = jpeg2k_decode(stream if is_bare else data, planar=False)
    bits = ((header[b"pclr"][3] if has_palette else depths.pop()) & 0x7F) + 1
    plane = from_levels(levels.reshape(len(levels), -1), bits)
    color, last = _meaning(levels.shape[2] if levels.ndim == 3 else 1, space, header.get(b"cdef"))
    resolution = box(b"res ", header[b"res "]) if b"res " in header else b""
    records = b"".join(box(kind, content) for kind, content in top if kind in _RECORDS)
    picture = replace(
        plane,
        pixels=plane.pixels.reshape(levels.shape),
        axes="YXS"[: levels.ndim],
        color=color,
        alpha=int(last in (_OPACITY, _PREMULTIPLIED)),
        icc_profile=None if has_palette else profile,
        format="JPEG 2000",
        native=(resolution, records),
        native_only=(_RECORDS_NAME,) if resolution or records else (),
    )
    return straightened(picture) if last == _PREMULTIPLIED else picture


def _meaning(samples: int, space: bytes, definitions: bytes | None) -> tuple[Color, int]:
    """The colour, and the role of the last sample, which most files leave to be guessed."""
    color: Color = "rgb" if samples >= 3 else "gray"
    for name, code in _SPACES.items():
        if space[3:] == code.to_bytes(4) and samples >= COLOR_SAMPLES[name]:
            color = name
    if definitions is None:
        return color, _OPACITY if samples == COLOR_SAMPLES[color] + 1 else _OTHER
    kinds = {index: kind for index, kind, _ in struct.iter_unpack(">3H", definitions[2:])}
    return color, kinds.get(samples - 1, _OTHER)


def losses(picture: Decoded) -> list[str]:
    lost = ["the ICC profile"] if _is_bare(picture) and picture.icc_profile else []
    return lost + [_RECORDS_NAME] * (any(picture.native or ()) and not any(_carried(picture)))


def write(file: BinaryIO, picture: Decoded) -> None:
    levels, bits = picture.pixels, 8 * picture.dtype.itemsize
    if picture.max_value and picture.max_value == 2 ** picture.max_value.bit_length() - 1:
        levels, bits = to_levels(levels, picture.max_value), picture.max_value.bit_length()
    options: dict[str, Any] = dict(reversible=True, planar=False, mct=picture.color == "rgb")
    stream = jpeg2k_encode(levels.copy(), codecformat="j2k", bitspersample=bits, **options)
    if not _is_bare(picture):  # The encoder's own header has no place for alpha or a profile.
        resolution, records = _carried(picture)
        file.write(_START + box(b"jp2h", _header(picture, stream[42]) + resolution) + records)
        file.write(b"\0\0\0\0jp2c")  # a box that runs to the end of the file
    file.write(stream)


def _header(picture: Decoded, depth: int) -> bytes:
    size = struct.pack(">IIHBBBB", *picture.plane_shape, picture.samples, depth, 7, 0, 0)
    space = b"\1\0\0" + _SPACES[picture.color].to_bytes(4)
    header = box(b"ihdr", size)
    header += box(b"colr", b"\2\0\0" + picture.icc_profile if picture.icc_profile else space)
    colors = COLOR_SAMPLES[picture.color]
    if picture.samples == colors:
        return header
    roles = [(_COLOR, index + 1) for index in range(colors)]
    roles += [(_OTHER, _OTHER)] * (picture.samples - colors - picture.alpha)
    roles += [(_OPACITY, 0)] * picture.alpha
    table = np.array([(index, *role) for index, role in enumerate(roles)], ">u2")
    return header + box(b"cdef", len(roles).to_bytes(2) + table.tobytes())


def _is_bare(picture: Decoded) -> bool:
    return picture.destination.endswith((".j2k", ".j2c"))


def _carried(picture: Decoded) -> tuple[bytes, bytes]:
    """The source's boxes, which speak of its pixels' size."""
    fit = picture.native and picture.zoom == (1, 1) and not _is_bare(picture)
    return picture.native if fit else (b"", b"")
