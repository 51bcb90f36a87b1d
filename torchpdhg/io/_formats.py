"""The image formats: how each is recognised, and what it can hold."""

import re
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import BinaryIO

from torchpdhg.io._decoded import Decoded
from torchpdhg.io._picture import COLOR_SAMPLES

_JPEG_SEGMENT_BYTES = 65_504
_METADATA_NAMES = {
    "icc_profile": "the ICC profile",
    "resolution": "the resolution",
    "spacing": "the voxel size",
    "exif": "the EXIF record",
    "xmp": "the XMP record",
}


@dataclass(frozen=True)
class Format:
    """One file format. Its codec is a module with `read(file, max_pixels)` and `write`."""

    name: str
    suffixes: tuple[str, ...]
    signature: bytes
    dtypes: tuple[str, ...] | None = ("uint8",)  # None for every dtype
    holds: tuple[str, ...] = ()
    max_side: int = 2**31 - 1

    @property
    def codec(self) -> ModuleType:
        return import_module(f"torchpdhg.io._codecs._{self.name.lower()}")


FORMATS = (
    Format(
        "PNG",
        (".png",),
        rb"\x89PNG\r\n\x1a\n",
        dtypes=("uint8", "uint16"),
        holds=("alpha", "icc_profile", "resolution", "exif", "xmp"),
        max_side=1_000_000,
    ),
    Format(
        "JPEG",
        (".jpg", ".jpeg", ".jpe", ".jfif"),
        rb"\xff\xd8\xff",
        holds=("cmyk", "icc_profile", "resolution", "exif", "xmp"),
        max_side=65_500,
    ),
    Format(
        "TIFF",
        (".tif", ".tiff", ".btf"),
        rb"II[*+]\0|MM\0[*+]",
        dtypes=None,
        holds=("alpha", "cmyk", "stack", "bands", "icc_profile", "resolution", "spacing", "xmp"),
    ),
    Format(
        "WebP",
        (".webp",),
        rb"RIFF....WEBP",
        holds=("alpha", "icc_profile", "exif", "xmp"),
        max_side=16_383,
    ),
    Format("BMP", (".bmp",), rb"BM.{12}[\x0c(48@l|]\0\0\0", holds=("alpha", "resolution")),
    Format("PNM", (".pgm", ".ppm", ".pbm", ".pnm"), rb"P[1-6]\s+[#\d]", dtypes=("uint8", "uint16")),
    Format("NPY", (".npy",), rb"\x93NUMPY", dtypes=None, holds=("alpha", "stack", "bands")),
)
NAMES = "PNG, JPEG, TIFF, WebP, BMP, PGM/PPM or .npy"
SUFFIXES = ".png, .jpg, .tif, .webp, .bmp, .pgm, .ppm or .npy"


def format_of_content(file: BinaryIO) -> Format | None:
    """Recognise a file by its first bytes, and rewind it."""
    start = file.read(64)
    file.seek(0)
    return next((each for each in FORMATS if re.match(each.signature, start, re.DOTALL)), None)


def format_of_suffix(path: Path) -> Format | None:
    return next((each for each in FORMATS if path.suffix.lower() in each.suffixes), None)


def format_named(name: str | None) -> Format:
    return next(each for each in FORMATS if each.name == name)


def check_fits(picture: Decoded, target: Format) -> str | None:
    """Raise ValueError if `target` would lose pixel data; return a note if it loses metadata."""
    if obstacle := _find_obstacle(picture, target):
        raise ValueError(f"{target.name} cannot hold {obstacle}; write a .tif instead")
    lost: list[str] = []
    for part in picture.parts:
        lost += [_METADATA_NAMES[attribute] for attribute in unfit_metadata(part, target)]
        lost += part.unkept
        if part.format != target.name:
            lost += part.native_only
    if target.name == "TIFF" and target.codec.is_outdated(picture):
        lost.append("the source's description, which no longer fits")
    return f"{target.name} output leaves out {', '.join(dict.fromkeys(lost))}" if lost else None


def unfit_metadata(picture: Decoded, target: Format) -> list[str]:
    """The attributes of `picture` that are set and that `target` cannot store."""
    return [
        attribute
        for attribute in _METADATA_NAMES
        if getattr(picture, attribute) and not _keeps(target, attribute, picture)
    ]


def _keeps(target: Format, attribute: str, picture: Decoded) -> bool:
    match attribute, target.name:
        case "resolution", "JPEG" | "BMP":
            return picture.dpi is not None and all(1 <= dpi < 2**16 for dpi in picture.dpi)
        case "icc_profile", "WebP":  # WebP stores grey as RGB, which a grey profile does not fit
            return picture.color == "rgb"
        case "exif" | "xmp", "JPEG":
            return len(getattr(picture, attribute)) <= _JPEG_SEGMENT_BYTES
    return attribute in target.holds


def _find_obstacle(picture: Decoded, target: Format) -> str | None:
    if target.name == "TIFF":
        return None
    if len(picture.parts) > 1:
        return "pages of different sizes or kinds"
    if target.dtypes is not None and picture.dtype.name not in target.dtypes:
        return f"{picture.dtype.name} pixels, only {' or '.join(target.dtypes)}"
    y = picture.axes.rindex("Y")
    if any(length > 1 for length in picture.shape[:y]) and "stack" not in target.holds:
        return f"a stack (axes {picture.axes}, shape {picture.shape})"
    if picture.color == "cmyk" and "cmyk" not in target.holds:
        return "CMYK"
    if picture.alpha and "alpha" not in target.holds:
        return "transparency"
    if picture.alpha and getattr(picture.native, "premultiplied", False):
        return "colours that are premultiplied by alpha"
    bands = picture.samples - min(picture.alpha, 1) - COLOR_SAMPLES[picture.color]
    if bands and "bands" not in target.holds:
        return f"{picture.samples} samples per pixel"
    if max(picture.shape[y : y + 2]) > target.max_side:
        return f"more than {target.max_side:,} pixels a side"
    return None
