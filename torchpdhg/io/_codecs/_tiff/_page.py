"""What the tags of a TIFF page say that its samples mean."""

from typing import Any

import numpy as np
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from torchpdhg._mapped import is_mapped
from torchpdhg.io._codecs._tiff._geo import GEOTIFF_TAGS, NODATA_TAG, nodata_of
from torchpdhg.io._codecs._tiff._storage import Storage, Tag
from torchpdhg.io._decoded import Decoded, to_full_range
from torchpdhg.io._limits import ImageFileError
from torchpdhg.io._nodata import as_marker, is_marked
from torchpdhg.io._picture import Color

_COLORS: dict[int, Color] = {
    PHOTOMETRIC.MINISWHITE: "gray",
    PHOTOMETRIC.MINISBLACK: "gray",
    PHOTOMETRIC.MASK: "gray",
    PHOTOMETRIC.PALETTE: "gray",
    PHOTOMETRIC.RGB: "rgb",
    PHOTOMETRIC.SEPARATED: "cmyk",
}
# Document and page name, make, model, date, artist, white point, primaries, copyright, IPTC,
# GDAL's metadata, and ImageJ's labels, look-up tables and regions.
_CARRIED_TAGS = (269, 285, 271, 272, 306, 315, 318, 319, 33432, 33723, 42112, 50838, 50839)
_COLORMAP_TAG = 320  # ImageJ also gives one to deep grey pages, as their look-up table
_UNKEPT_TAGS = {34665: "the EXIF record", 34853: "the GPS record", 37724: "the Photoshop layers"}
_FIRST_PRIVATE_TAG = 32768
# With those above: the ICC profile, and SGI's and LERC's description of the encoding.
_KNOWN_TAGS = (*_CARRIED_TAGS, *GEOTIFF_TAGS, NODATA_TAG, 34675, *range(32995, 32999), 50674)


def interpret(samples: np.ndarray, stack_axes: str, page: Any, dialect: str) -> Decoded:
    """Make a picture of the stored samples `(..., H, W, S)` of pages like `page`."""
    color = _color_of(page, samples.shape[-1])
    bits = page.bitspersample
    max_value = lookup_table = None
    min_is_white = page.photometric == PHOTOMETRIC.MINISWHITE
    kinds = list(page.extrasamples) if samples.shape[-1] > 1 else []
    alpha = next((len(kinds) - at for at, kind in enumerate(kinds) if kind), 0)
    native_only = []
    nodata = nodata_of(page)

    is_palette = page.photometric == PHOTOMETRIC.PALETTE
    if is_palette:
        if bits in (8, 16) and _is_lookup_table(page.colormap, dialect):
            lookup_table = page.colormap
            native_only.append("the look-up table")
        else:
            if nodata is not None and not alpha:  # An index of no data is a transparent colour.
                opaque = np.array(65535 if samples.itemsize > 1 else 255, f"u{samples.itemsize}")
                opacity = opaque * ~is_marked(samples[..., :1].astype(int), nodata)
                samples, alpha = np.concatenate([samples, opacity], axis=-1), 1
            samples, nodata = _look_up(samples, page.colormap), None
            color = "rgb"
    elif samples.dtype.kind in "bu" and isinstance(bits, int) and bits < 16 and bits != 8:
        max_value = 2**bits - 1
        samples = to_full_range(samples, max_value)
        is_level = nodata in range(max_value + 1)
        nodata = int(to_full_range(np.array(nodata, int), max_value)) if is_level else None
    if min_is_white:
        if samples.dtype.kind == "u":
            shades = samples[..., : samples.shape[-1] - alpha]
            np.invert(shades, out=shades)
            if (marker := as_marker(nodata, samples.dtype)) is not None:
                nodata = np.iinfo(samples.dtype).max - marker.item()
        else:  # floats and signed integers have no white to count down from
            native_only.append("the mark that its minimum is white")

    storage = Storage(
        byteorder=page.parent.byteorder,
        compression=page.compression,
        predictor=page.predictor != 1,
        planar=page.shaped[0] > 1,
        min_is_white=min_is_white,
        is_inverted=min_is_white and samples.dtype.kind == "u",
        premultiplied=EXTRASAMPLE.ASSOCALPHA in kinds,
        lookup_table=lookup_table,
        tags=_copy_tags(page, _CARRIED_TAGS if is_palette else (*_CARRIED_TAGS, _COLORMAP_TAG)),
        placed_tags=_copy_tags(page, GEOTIFF_TAGS),
        plane_shape=samples.shape[-3:-1],
    )
    if storage.placed_tags:
        native_only.append("the georeferencing")
    resolution, resolution_unit = resolution_of(page)
    xmp = page.tags.valueof("XMP")
    has_samples = samples.shape[-1] > 1
    pixels = samples if has_samples else samples[..., 0]
    return Decoded(
        pixels if is_mapped(pixels) else np.ascontiguousarray(pixels),
        stack_axes + ("YXS" if has_samples else "YX"),
        color=color,
        alpha=alpha,
        max_value=max_value,
        nodata=nodata,
        resolution=resolution,
        resolution_unit=resolution_unit,
        icc_profile=page.iccprofile,
        xmp=xmp.encode() if isinstance(xmp, str) else xmp and bytes(xmp),
        format="TIFF",
        native=storage,
        native_only=tuple(native_only),
        unkept=tuple(
            _UNKEPT_TAGS.get(tag.code, f"the tag {tag.name}")
            for tag in page.tags
            if tag.code >= _FIRST_PRIVATE_TAG and tag.code not in _KNOWN_TAGS
        ),
    )


def resolution_of(page: Any) -> tuple[tuple[float, float] | None, Any]:
    """Pixels per unit along x and y, and the unit; None for what the page does not state."""
    fractions = [page.tags.valueof(name, (0, 0)) for name in ("XResolution", "YResolution")]
    if not all(isinstance(each, tuple) and len(each) == 2 and all(each) for each in fractions):
        return None, None
    across, down = (numerator / denominator for numerator, denominator in fractions)
    unit = {2: "inch", 3: "cm"}.get(page.resolutionunit)
    return (None, None) if unit is None and across == down == 1 else ((across, down), unit)


def _color_of(page: Any, samples: int) -> Color:
    if page.dtype.kind == "c":
        raise ImageFileError("its pixels are complex; save their magnitude or their two parts")
    decoded_to_rgb = page.compression in (COMPRESSION.JPEG, COMPRESSION.OJPEG)
    if page.photometric == PHOTOMETRIC.YCBCR and decoded_to_rgb and page.shaped[0] == 1:
        return "rgb" if samples >= 3 else "gray"
    if "PhotometricInterpretation" not in page.tags:
        page.photometric = PHOTOMETRIC.RGB if samples >= 3 else PHOTOMETRIC.MINISBLACK
    if page.photometric not in _COLORS:
        name = getattr(page.photometric, "name", page.photometric)
        raise ImageFileError(f"its colour space is {name}; convert it to grey, RGB or CMYK")
    return _COLORS[page.photometric] if samples > 1 else "gray"


def _is_lookup_table(colormap: np.ndarray, dialect: str) -> bool:
    """Whether a palette only tints measurements, so that the indices are what to keep.

    Microscopy software shows intensities through a smooth ramp. The palette of a photograph jumps
    about, and smoothing its indices would be meaningless.
    """
    levels = colormap.astype(np.int32) >> 8
    if (levels == np.linspace(0, 255, levels.shape[1]).round()).all():
        return True
    steps = np.abs(np.diff(levels)).max(axis=0)
    # In a ramp, fewer than one change in 16 exceeds 16 of the 256 levels.
    jumps, moves = np.count_nonzero(steps > 16), np.count_nonzero(steps)
    return dialect not in ("plain", "shaped") and bool(16 * jumps < moves)


def _look_up(samples: np.ndarray, colormap: np.ndarray) -> np.ndarray:
    colors = colormap.T
    # Writers store an 8-bit palette as it is, or times 256, or times 257.
    if colors.max() < 256:
        colors = colors.astype(np.uint8)
    elif not np.any(colors % 257) or not np.any(colors % 256):
        colors = (colors >> 8).astype(np.uint8)
    indices, extras = samples[..., 0], samples[..., 1:]
    rgb = colors[indices.astype(np.uint8) if indices.dtype == bool else indices]
    if extras.size == 0:
        return rgb
    if rgb.dtype != extras.dtype:  # one is 8 bits deep and the other 16
        rgb, extras = (
            each * np.uint16(257) if each.dtype == np.uint8 else each for each in (rgb, extras)
        )
    return np.concatenate([rgb, extras], axis=-1)


def _copy_tags(page: Any, codes: tuple[int, ...]) -> tuple[Tag, ...]:
    return tuple(page.tags[code].astuple() for code in codes if code in page.tags)
