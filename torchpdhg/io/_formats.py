"""The image formats: how each is recognised, and what it can hold."""

import gzip
import re
import zlib
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any, BinaryIO

from torchpdhg.io._limits import ImageFileError

SIGNATURE_BYTES = 352
_GZIP = b"\x1f\x8b"


@dataclass(frozen=True)
class Format:
    """One file format.

    Its codec is a module with `read(file, max_pixels)` and `write(file, picture)`. Where this table
    cannot say what the format holds, the codec adds `obstacle`, `losses` or `notes` of a picture.
    """

    name: str
    suffixes: tuple[str, ...]
    signature: bytes
    dtypes: tuple[str, ...] | None = ("uint8",)  # None for every dtype
    holds: tuple[str, ...] = ()
    max_side: int = 2**31 - 1
    is_gray: bool = False
    may_be_gzipped: bool = False
    may_lack_signature: bool = False  # as its older files do; then the suffix decides
    substitute: str | None = None  # the format that is written in place of one that is only read

    @property
    def codec(self) -> ModuleType:
        try:
            return import_module(f"torchpdhg.io._codecs._{self.name.lower().replace(' ', '')}")
        except ModuleNotFoundError as error:
            library = str(error.name).partition(".")[0]
            raise ImageFileError(
                f"{self.name} needs {library}; install it with: pip install 'torchpdhg[formats]'"
            ) from error

    @property
    def never_written(self) -> str:
        return f"{self.name} is read but never written; choose {self.substitute} instead"

    def ask(self, question: str, picture: Any) -> Any:
        """Call one of the codec's optional functions, or return None."""
        function = getattr(self.codec, question, None)
        return function and function(picture)

    def suffix_of(self, path: Path) -> str:
        """The ending of a name that marks it as this format, in its own letter case, or ""."""
        packings = (".gz", "") if self.may_be_gzipped else ("",)
        endings = (suffix + packing for suffix in self.suffixes for packing in packings)
        name = path.name
        return next((name[-len(end) :] for end in endings if name[1:].lower().endswith(end)), "")


_INTEGERS = ("uint8", "int8", "uint16", "int16", "uint32", "int32", "uint64", "int64")
FORMATS = (
    Format(  # First, since its preamble may look like a TIFF's header.
        "DICOM",
        (".dcm", ".dicom", ".ima"),
        rb".{128}DICM[\x02\x08]\0",
        may_be_gzipped=True,
        may_lack_signature=True,
        substitute="TIFF",
    ),
    Format(
        "PNG",
        (".png",),
        rb"\x89PNG\r\n\x1a\n",
        dtypes=("uint8", "uint16"),
        holds=("alpha", "icc_profile", "cicp", "resolution", "exif", "xmp"),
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
        rb"II[*+]\0(?!....CR\x02)|MM\0[*+]",  # but not Canon's raw files
        dtypes=None,  # and every kind of pixel
        holds=("stack", "icc_profile", "resolution", "spacing", "nodata", "xmp"),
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
    Format("GIF", (".gif",), rb"GIF8[79]a", holds=("alpha", "stack"), max_side=65_535),
    Format(
        "AVIF",
        (".avif",),
        rb"....ftyp(?:avi[fs]|m[is]f1(?:....){1,6}avi[fs])",
        dtypes=("uint8", "uint16"),
        holds=("alpha", "cicp"),
        max_side=32_768,
    ),
    Format(
        "HEIC", (".heic", ".heif", ".hif"), rb"....ftyp(?:he[iv][cxms]|m[is]f1)", substitute="PNG"
    ),
    Format(
        "JPEG 2000",
        (".jp2", ".j2k", ".j2c", ".jpx", ".jpf"),
        rb"\0\0\0\x0cjP  \r\n\x87\n|\xff\x4f\xff\x51",
        dtypes=_INTEGERS[:4],
        holds=("alpha", "cmyk", "bands", "icc_profile"),
    ),
    Format(
        "FITS",
        (".fits", ".fit", ".fts", ".fits.fz", ".fz"),
        rb"SIMPLE  =",
        dtypes=(*_INTEGERS, "float32", "float64"),
        holds=("stack", "parts", "spacing", "nodata"),
        is_gray=True,
        may_be_gzipped=True,
    ),
    Format(
        "NIfTI",
        (".nii",),
        rb".{344}n\+1\0|....n\+2\0",
        dtypes=(*_INTEGERS, "float32", "float64"),
        holds=("alpha", "stack", "spacing", "affine"),
        may_be_gzipped=True,
    ),
    Format(
        "MRC",
        (".mrc", ".mrcs", ".map", ".rec", ".st", ".ali", ".ccp4"),
        rb".{208}MAP[ \0]",
        dtypes=(*_INTEGERS[:4], "float16", "float32"),
        holds=("stack", "spacing"),
        is_gray=True,
        may_be_gzipped=True,
        may_lack_signature=True,
    ),
)
NAMES = (
    "PNG, JPEG, TIFF, WebP, BMP, PGM/PPM, GIF, AVIF, HEIC, JPEG 2000, FITS, NIfTI, MRC, DICOM "
    "or .npy"
)
SUFFIXES = ".png, .jpg, .tif, .webp, .bmp, .pgm, .ppm, .gif, .avif, .jp2, .fits, .nii, .mrc or .npy"


def unpacked(file: BinaryIO) -> Any:
    """The file itself, or a reader of its content if gzip has packed it. Either is rewound."""
    file.seek(0)
    is_packed = file.read(2) == _GZIP
    file.seek(0)
    return gzip.GzipFile(fileobj=file, mode="rb") if is_packed else file


def format_of_content(file: BinaryIO) -> Format | None:
    """Recognise a file by its first bytes, and rewind it."""
    content = unpacked(file)
    try:
        start = content.read(SIGNATURE_BYTES)
    except (EOFError, gzip.BadGzipFile, zlib.error):
        start = b""
    file.seek(0)
    candidates = (each for each in FORMATS if content is file or each.may_be_gzipped)
    return next((each for each in candidates if re.match(each.signature, start, re.DOTALL)), None)


def format_of_suffix(path: Path) -> Format | None:
    return next((each for each in FORMATS if each.suffix_of(path)), None)


def format_named(name: str | None) -> Format:
    return next(each for each in FORMATS if each.name == name)
