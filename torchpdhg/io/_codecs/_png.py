"""PNG: pixels through libpng, which keeps 16-bit colour, and chunks through Pillow."""

import io
import struct
import zlib
from typing import Any, BinaryIO

import numpy as np
from imagecodecs import png_decode, png_encode
from PIL.PngImagePlugin import ChunkStream, putchunk

from torchpdhg.io._codecs._appended import appended
from torchpdhg.io._codecs._orientation import EXIF_PREFIX, upright_by_exif
from torchpdhg.io._decoded import Decoded, from_array, to_levels
from torchpdhg.io._limits import ImageFileError, check_size, truncated
from torchpdhg.io._picture import METRES_PER_INCH

Chunks = list[tuple[bytes, bytes]]

_SIGNATURE_END, _HEADER_END = 8, 33
_GRAY, _PALETTE = 0, 3
_COLOR_CHUNKS = (b"sRGB", b"gAMA", b"cHRM", b"cICP", b"mDCV", b"cLLI")
_TEXT_CHUNKS = (b"tEXt", b"zTXt", b"iTXt")
# Those that are kept, and those that only describe the source's encoding.
_KNOWN_CHUNKS = (
    *_COLOR_CHUNKS,
    *_TEXT_CHUNKS,
    *b"iCCP pHYs eXIf IHDR PLTE tRNS bKGD sBIT hIST sPLT tIME acTL fcTL iDOT".split(),
)
_XMP_HEAD = b"XML:com.adobe.xmp\0\0\0\0\0"
_MAX_PROFILE_BYTES = 2**26  # above any real profile, so that a crafted one cannot fill the memory
_COMPRESSION_LEVEL = 4  # higher levels cost much time and save little on photographs


def read(file: BinaryIO, max_pixels: int | None) -> Decoded:
    width, height, bits, color_type = struct.unpack(">16xIIBB", file.read(26))
    check_size(width * height, max_pixels)
    chunks = _read_chunks(file)
    found, trailer = dict(chunks), appended(file.read()[4:])  # past the end marker's checksum
    if b"acTL" in found and int.from_bytes(found[b"acTL"][:4]) > 1:
        raise ImageFileError("it is an animation; save its frames as a multi-page TIFF")
    file.seek(0)
    pixels = png_decode(file.read())  # looks up palettes, and turns a colour key into alpha
    metadata = _parse_metadata(chunks)
    unknown = [name.decode("latin-1") for name in found if name not in _KNOWN_CHUNKS]
    metadata["unkept"] = (
        *metadata.get("unkept", ()),
        *map("the chunk {}".format, unknown),
        *trailer,
    )
    if color_type == _GRAY and bits < 8:
        metadata["max_value"] = 2**bits - 1
    if color_type == _PALETTE and b"iCCP" not in found:
        palette = found[b"PLTE"]
        if palette[0::3] == palette[1::3] == palette[2::3]:
            pixels = pixels[..., [0, 3]] if pixels.shape[-1] == 4 else pixels[..., 0].copy()
    return upright_by_exif(from_array(pixels, pixels.ndim == 3, format="PNG", **metadata))


def _read_chunks(file: BinaryIO) -> Chunks:
    """Every chunk but the pixel data, wherever in the file it stands."""
    size = file.seek(0, io.SEEK_END)
    file.seek(_SIGNATURE_END)
    stream = ChunkStream(file)
    chunks: Chunks = []
    while file.tell() + 12 <= size:
        name, start, length = stream.read()
        if name == b"IEND":
            return chunks
        if name != b"IDAT" and start + length <= size:
            chunks.append((name, file.read(length)))
        file.seek(start + length + 4)
    raise truncated("the PNG end marker is missing")


def _parse_metadata(chunks: Chunks) -> dict[str, Any]:
    metadata: dict[str, Any] = {}
    carried: Chunks = []
    for name, data in chunks:
        if name == b"iCCP":
            packed = data.partition(b"\0")[2][1:]
            try:
                profile = zlib.decompressobj().decompress(packed, _MAX_PROFILE_BYTES)
                metadata["icc_profile"] = profile
            except zlib.error:  # viewers show the picture all the same
                metadata["unkept"] = ("a damaged ICC profile",)
        elif name == b"pHYs" and len(data) == 9:
            across, down, in_metres = struct.unpack(">IIB", data)
            if across and down:
                metadata["resolution"] = (across / 100, down / 100) if in_metres else (across, down)
                metadata["resolution_unit"] = "cm" if in_metres else None
        elif name == b"eXIf":
            metadata["exif"] = data.removeprefix(EXIF_PREFIX)
        elif name == b"iTXt" and data.startswith(_XMP_HEAD):
            metadata["xmp"] = data.removeprefix(_XMP_HEAD)
        elif name in _COLOR_CHUNKS or name in _TEXT_CHUNKS:
            carried.append((name, data))
    names = {name for name, _ in carried}
    native_only = []
    if names.intersection(_COLOR_CHUNKS) and b"sRGB" not in names:
        native_only.append("the gamma and primaries")
    if names.intersection(_TEXT_CHUNKS):
        native_only.append("the text chunks")
    return {**metadata, "native": carried, "native_only": tuple(native_only)}


def write(file: BinaryIO, picture: Decoded) -> None:
    pixels, bits = picture.pixels, 8 * picture.dtype.itemsize
    height, width = pixels.shape[:2]
    if picture.max_value in (1, 3, 15) and pixels.ndim == 2:
        # PNG filters whole bytes, so packed rows encode as a narrower 8-bit image would.
        bits = picture.max_value.bit_length()
        planes = np.unpackbits(to_levels(pixels, picture.max_value)[..., None], axis=-1)
        pixels = np.packbits(planes[..., -bits:].reshape(height, -1), axis=-1)
    # The encoder checks the strides even of axes of length one, which only a copy puts in order.
    encoded = memoryview(png_encode(pixels.copy(), level=_COMPRESSION_LEVEL))
    header = struct.pack(">IIB", width, height, bits) + encoded[25:29]
    file.write(encoded[:_SIGNATURE_END])
    for name, data in [(b"IHDR", header), *_metadata_chunks(picture)]:
        putchunk(file, name, data)
    file.write(encoded[_HEADER_END:])


def _metadata_chunks(picture: Decoded) -> Chunks:
    chunks: Chunks = list(picture.native or ())
    if picture.cicp:
        chunks.append((b"cICP", bytes([*picture.cicp, 0, 1])))  # RGB, over the full range
    if picture.icc_profile:
        chunks.append((b"iCCP", b"ICC profile\0\0" + zlib.compress(picture.icc_profile)))
    if picture.resolution:
        if picture.dpi:
            density = np.divide(picture.dpi, METRES_PER_INCH)
        else:  # only the ratio counts, and it must survive rounding
            density = np.array(picture.resolution, float)
            density *= 100_000 / density.max() if np.any(density % 1) else 1
        across, down = np.clip(np.rint(density), 1, 2**31 - 1).astype(int)
        chunks.append((b"pHYs", struct.pack(">IIB", across, down, bool(picture.dpi))))
    if picture.exif:
        chunks.append((b"eXIf", picture.exif))
    if picture.xmp:
        chunks.append((b"iTXt", _XMP_HEAD + picture.xmp))
    return chunks
