"""Finding the images among the units (HDUs) of a FITS file."""

import math
import re
from dataclasses import dataclass, replace
from typing import Any, BinaryIO

import numpy as np
from astropy.io import fits

from torchpdhg.io._codecs._fits._wcs import spacing_of
from torchpdhg.io._decoded import Decoded, join_parts
from torchpdhg.io._limits import ImageFileError, check_size, truncated
from torchpdhg.io._scaling import Scaling

BLOCK = 2880
_BYTES_PER_PIXEL = 8  # by which the units that are only copied count towards the size limit
_MOSAIC = "it is a Bayer mosaic, whose colours any smoothing mixes; debayer it first, as with Siril"


@dataclass(frozen=True)
class Unit:
    """An image's header, and the units up to the next image, which are copied byte by byte."""

    header: Any
    is_primary: bool
    is_compressed: bool
    before: bytes = b""
    after: bytes = b""
    copied_images: tuple[str, ...] = ()


def read(file: BinaryIO, max_pixels: int | None) -> Decoded:
    with fits.open(file, memmap=False, do_not_scale_image_data=True) as hdus:
        chosen: list[Any] = []
        pixels = 0
        for hdu in hdus:  # This reads one header at a time.
            if _is_image(hdu) and (not chosen or _kind(hdu) == _kind(chosen[0])):
                chosen.append(hdu)
                pixels += math.prod(hdu.shape)
            else:
                pixels += hdu.fileinfo()["datSpan"] // _BYTES_PER_PIXEL
            check_size(max(pixels, 1), max_pixels)
        if not chosen:
            raise ImageFileError("it holds no image, only tables or spectra; bin them into one")
        parts, copied = [], [b""]
        for hdu in hdus:
            if hdu in chosen:
                parts.append(_as_picture(hdu))
                copied.append(b"")
            else:
                copied[-1] += _bytes_of(hdu, file)
        last = hdus[-1].fileinfo()
        file.seek(last["datLoc"] + last["datSpan"])
        if (rest := file.read(8)) and b"XTENSION".startswith(rest):  # astropy only warns
            raise truncated("the header of its last extension is cut short or damaged")
        others = [hdu for hdu in hdus if hdu not in chosen and hdu.size]
        images = tuple(dict.fromkeys(hdu.name or "unnamed" for hdu in others if _is_image(hdu)))
    parts = [
        replace(part, native=replace(part.native, after=after))
        for part, after in zip(parts, copied[1:], strict=True)
    ]
    first = replace(
        parts[0],
        native=replace(parts[0].native, before=copied[0], copied_images=images),
        native_only=("the FITS header", *["the other extensions"] * bool(others)),
    )
    return join_parts([first, *parts[1:]])


def _is_image(hdu: Any) -> bool:
    is_array = hdu.is_image and not isinstance(hdu, fits.GroupsHDU)
    return is_array and len(hdu.shape) >= 2 and all(hdu.shape)


def _kind(hdu: Any) -> str:
    """SCI and SCI are alike, as are CCD1 and CCD2. ERR, DQ or MASK beside them are no pictures."""
    name = re.sub(r"PRIMARY|COMPRESSED_IMAGE|[\d\W_]", "", hdu.name.upper())
    return name or str(hdu.header["BITPIX"])  # Without names, a mask differs by its type.


def _bytes_of(hdu: Any, file: BinaryIO) -> bytes:
    place = hdu.fileinfo()
    size = place["datLoc"] + place["datSpan"] - place["hdrLoc"]
    file.seek(place["hdrLoc"])
    content = file.read(size)
    if len(content) <= size - BLOCK:  # Some programs leave out the last padding.
        raise truncated(f"the end of the extension {hdu.name} is missing")
    return content.ljust(size, b"\0")


def _as_picture(hdu: Any) -> Decoded:
    header = hdu.header.copy()
    slope, intercept = header.get("BSCALE", 1) or 1, header.get("BZERO", 0)
    pixels = hdu.data.astype(hdu.data.dtype.newbyteorder("="))
    del hdu.data
    is_integer = pixels.dtype.kind != "f"
    blank = header.get("BLANK") if is_integer else None
    blank, scaling = blank if isinstance(blank, int) else None, None
    if is_integer and (slope, intercept) == (1, sign_offset(pixels.dtype)):
        pixels, blank = flip_sign(pixels), None if blank is None else blank + int(intercept)
    elif (slope, intercept) != (1, 0):
        scaling, blank = Scaling(pixels.dtype, slope, intercept, blank), None
        pixels = scaling.values(pixels)
    return Decoded(
        pixels,
        "ZYX"[-pixels.ndim :].rjust(pixels.ndim, "Q"),
        nodata=blank,
        scaling=scaling if is_integer else None,
        format="FITS",
        notes=(_MOSAIC,) * ("BAYERPAT" in header),
        native=Unit(header, isinstance(hdu, fits.PrimaryHDU), isinstance(hdu, fits.CompImageHDU)),
        **spacing_of(header),
    )


def sign_offset(stored: np.dtype) -> int:
    """The BZERO by which FITS stores signed bytes, and wider integers without a sign."""
    return -128 if stored.itemsize == 1 else 2 ** (8 * stored.itemsize - 1)


def flip_sign(pixels: np.ndarray) -> np.ndarray:
    """Add or remove that offset."""
    size = pixels.itemsize
    flipped = pixels.view(f"u{size}") ^ np.array(2 ** (8 * size - 1), f"u{size}")
    return flipped.view(f"{'i' if pixels.dtype.kind == 'u' else 'u'}{size}")
