"""Writing pictures as FITS, with the headers and the other units of their source."""

import io
from typing import Any, BinaryIO

import numpy as np
from astropy.io import fits

from torchpdhg.io._codecs._fits._read import BLOCK, Unit, flip_sign, sign_offset
from torchpdhg.io._codecs._fits._wcs import follow_pixels, lost_in_a_zoom
from torchpdhg.io._decoded import Decoded
from torchpdhg.io._nodata import as_marker, is_marked
from torchpdhg.io._scaling import unscale

_STORED_AS_IS = ("uint8", "int16", "int32", "int64", "float32", "float64")


def notes(picture: Decoded) -> list[str]:
    if picture.native and (names := picture.native.copied_images):
        size = "" if picture.zoom == (1, 1) else ", at their old size"
        return [f"the extensions {', '.join(names)} are copied as they are{size}"]
    return []


def losses(picture: Decoded) -> list[str]:
    is_stale = picture.native and picture.zoom != (1, 1)
    return lost_in_a_zoom(picture.native.header) if is_stale else []


def write(file: BinaryIO, picture: Decoded) -> None:
    wants_tiles = picture.destination.endswith(".fz")
    for index, part in enumerate(picture.parts):
        unit = part.native if isinstance(part.native, Unit) else Unit(None, index == 0, False)
        is_compressed = wants_tiles or unit.is_compressed
        hdu = _as_hdu(part, unit, is_compressed)
        # astropy encodes an extension only after a primary unit, which takes one block.
        is_extension = not isinstance(hdu, fits.PrimaryHDU)
        units = fits.HDUList([fits.PrimaryHDU(), hdu] if is_extension else [hdu])
        encoded, has_sum = io.BytesIO(), "CHECKSUM" in (unit.header or ())
        units.writeto(encoded, output_verify="ignore", checksum=has_sum)
        file.write(unit.before)
        file.write(encoded.getbuffer()[0 if unit.is_primary else BLOCK :])
        file.write(unit.after)


def _as_hdu(picture: Decoded, unit: Unit, is_compressed: bool) -> Any:
    header = fits.Header() if unit.header is None else unit.header.copy()
    stored, cards = _encode(picture)
    for keyword in ("BSCALE", "BZERO", "BLANK", "ZBLANK", "CHECKSUM", "DATASUM"):
        header.remove(keyword, ignore_missing=True, remove_all=True)
    for keyword, extreme in ("DATAMIN", np.fmin), ("DATAMAX", np.fmax):
        if keyword in header:
            valid = picture.pixels[~is_marked(picture.pixels, picture.nodata)]
            if valid.size and np.isfinite(value := extreme.reduce(valid)):
                header[keyword] = value.item()
    follow_pixels(header, picture)
    if is_compressed:  # Without quantising, so that floats too keep every bit.
        is_short = stored.dtype.kind != "f" and stored.itemsize <= 4
        method = "RICE_1" if is_short else "GZIP_2"
        hdu = fits.CompImageHDU(stored, header, compression_type=method, quantize_level=0)
    else:
        hdu = (fits.PrimaryHDU if unit.is_primary else fits.ImageHDU)(stored, header)
    hdu.header.update(cards)  # afterwards, or astropy would scale the data again
    if isinstance(hdu, fits.PrimaryHDU) and (unit.after or picture.following or "EXTEND" in header):
        hdu.header.set("EXTEND", True, after=f"NAXIS{stored.ndim}")
    return hdu


def _encode(picture: Decoded) -> tuple[np.ndarray, dict[str, Any]]:
    """The array to store, and the cards that say what it means."""
    pixels = picture.pixels[..., 0] if picture.axes[-1] == "S" else picture.pixels
    pixels = pixels.astype(pixels.dtype.newbyteorder("="))  # astropy swaps the bytes in place
    marker = as_marker(picture.nodata, pixels.dtype)
    if pixels.dtype.kind == "f" and marker is not None:
        pixels[is_marked(pixels, picture.nodata)], marker = np.nan, None
    stored, scaling = unscale(pixels, picture.scaling)
    cards: dict[str, Any] = {"BLANK": None if marker is None else marker.item()}
    if scaling:
        cards = {"BSCALE": scaling.slope, "BZERO": scaling.intercept, "BLANK": scaling.blank}
    elif stored.dtype.name not in _STORED_AS_IS:
        stored, offset = flip_sign(stored), sign_offset(stored.dtype)
        blank = None if marker is None else marker.item() - offset
        cards = {"BSCALE": 1, "BZERO": offset, "BLANK": blank}
    return stored, {keyword: value for keyword, value in cards.items() if value is not None}
