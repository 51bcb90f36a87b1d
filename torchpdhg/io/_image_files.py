"""`read_image` and `write_image`."""

import contextlib
import gzip
import warnings
from collections.abc import Callable
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

import numpy as np

from torchpdhg.io._atomic import PathLike, atomic_write
from torchpdhg.io._decoded import Decoded, as_decoded, from_array
from torchpdhg.io._fitting import bound_for, check_fits, unfit_metadata
from torchpdhg.io._formats import (
    NAMES,
    SIGNATURE_BYTES,
    SUFFIXES,
    Format,
    format_of_content,
    format_of_suffix,
    unpacked,
)
from torchpdhg.io._limits import MAX_PIXELS, ImageFileError
from torchpdhg.io._picture import Picture, as_pixels
from torchpdhg.io._unsupported import explain_unsupported

T = TypeVar("T")
_GZIP_LEVEL = 1  # higher levels cost much time and save little on measurements


def read_image(path: PathLike, *, max_pixels: int | None = MAX_PIXELS) -> Picture:
    """Read an image file, judged by its content.

    It may be PNG, JPEG, TIFF, WebP, BMP, PGM/PPM, GIF, AVIF, JPEG 2000 or .npy, and with the extra
    `formats` also NIfTI, FITS, MRC, DICOM or HEIC.

    Args:
        path: The file.
        max_pixels: Refuse, before decoding, a file that claims more pixels over all its pages.
            None lifts the limit.

    Returns:
        The pixels at their full depth, upright and channel-last, with the file's metadata.
        `np.asarray` turns it into an array.

    Raises:
        ImageFileError: The file is damaged, too large or not of a supported kind, or its format
            needs a library that is not installed.
        OSError: The file cannot be opened.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     write_image(f"{folder}/deep.png", np.full((2, 5, 3), 40000, np.uint16))
        ...     picture = read_image(f"{folder}/deep.png")
        >>> picture
        Picture(shape=(2, 5, 3), dtype=uint16, axes='YXS', color='rgb')
        >>> int(np.asarray(picture).max())
        40000
    """
    if not isinstance(max_pixels, Real | None):
        raise TypeError(f"max_pixels must be a number or None, not {max_pixels!r}")
    return read_decoded(path, max_pixels)


def read_decoded(path: PathLike, max_pixels: int | None) -> Decoded:
    with Path(path).open("rb") as file:
        if not file.seekable():
            raise ImageFileError(f"cannot read {path}: it is a pipe; save it as a file first")
        source = identify(file, Path(path))
        if source is None:
            start = file.read(SIGNATURE_BYTES)
            unknown = f"it is not a {NAMES} file" if start else "the file is empty"
            raise ImageFileError(f"cannot read {path}: {explain_unsupported(start) or unknown}")
        return decode(path, source, lambda: source.codec.read(unpacked(file), max_pixels))


def identify(file: BinaryIO, path: Path) -> Format | None:
    """Recognise a file by its content, or by its name where a format need have no signature."""
    if source := format_of_content(file):
        return source
    start = file.read(SIGNATURE_BYTES)
    file.seek(0)
    named = format_of_suffix(path)
    is_plausible = b"\0" in start and not explain_unsupported(start)
    return named if named and named.may_lack_signature and is_plausible else None


def decode(path: PathLike, source: Format, read: Callable[[], T]) -> T:
    """Call a codec, and have whatever it raises name the file and the remedy."""
    try:
        return read()
    except ImageFileError as error:
        raise ImageFileError(f"cannot read {path}: {error}") from None
    except MemoryError:
        raise
    except Exception as error:  # each library has its own errors for damaged data
        raise ImageFileError(
            f"cannot read {path}: the {source.name} data is truncated or damaged "
            f"({error or type(error).__name__}); copy or export it again"
        ) from error


def write_image(path: PathLike, image: Any) -> None:
    """Write an image in the format that the suffix of `path` names. It appears whole or not at all.

    Pixels are never clipped, rescaled or cut to fewer bits: a format that cannot hold them is an
    error. Metadata that the format cannot hold is named in a warning.

    Args:
        path: Ends in .png, .jpg, .tif, .webp, .bmp, .pgm, .ppm, .gif, .avif, .jp2, .fits, .nii,
            .mrc or .npy. FITS, NIfTI and MRC may add .gz.
        image: A `Picture`, a PIL image, an array `(H, W)` or `(..., H, W, C)`, or a tensor
            `(H, W)` or `(..., C, H, W)`, where `C` is 3 for RGB and 4 for RGBA. Any other axes
            are a stack. To name them yourself, pass `Picture(array, "ZYX")`.

    Raises:
        ValueError: The suffix is unknown, or its format cannot hold these pixels.
        OSError: The file cannot be written.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     write_image(f"{folder}/stack.tif", Picture(np.zeros((3, 8, 8)), "ZYX"))
        ...     read_image(f"{folder}/stack.tif").axes
        'ZYX'
    """
    target = format_of_suffix(Path(path))
    if target is None:
        raise ValueError(f"cannot tell which format {path} should be; end it in {SUFFIXES}")
    picture = _to_write(image, target)
    for note in check_fits(picture, target, path):
        warnings.warn(f"{path}: {note}", stacklevel=2)
    write_as(path, picture, target)


def write_as(path: PathLike, picture: Decoded, target: Format) -> None:
    """Write a picture that has passed `check_fits`, whatever the suffix of `path`."""
    pixels = picture.pixels.astype(picture.dtype.newbyteorder("="), copy=False)
    axes = picture.axes
    if "stack" not in target.holds:
        axes = "YXS" if picture.samples > 1 else "YX"
        pixels = pixels.reshape(picture.shape[picture.axes.rindex("Y") :][: len(axes)])
    unfit: dict[str, Any] = dict.fromkeys(unfit_metadata(picture, target))
    picture = replace(bound_for(picture, target, path), pixels=pixels, axes=axes, **unfit)
    with atomic_write(path) as file, contextlib.ExitStack() as packing:
        stream: Any = file
        if target.may_be_gzipped and picture.destination.endswith(".gz"):
            stream = packing.enter_context(gzip.GzipFile("", "wb", _GZIP_LEVEL, file, mtime=0))
        target.codec.write(stream, picture)


def _to_write(image: Any, target: Format) -> Decoded:
    if isinstance(image, Picture):
        return as_decoded(image)
    if hasattr(image, "getbands"):
        from torchpdhg.io._codecs._pillow import from_pillow

        return from_pillow(image)
    is_tensor = hasattr(image, "detach")
    if is_tensor:
        image = image.detach().cpu()
        image = image.float() if str(image.dtype) == "torch.bfloat16" else image
    pixels = as_pixels(image)
    if target.is_gray:
        return from_array(pixels, has_samples=False)
    if pixels.ndim < 3 or target.name == "NPY":
        return from_array(pixels)
    # Without stacks to confuse them with, grey and grey with alpha can have a channel axis too.
    counts = (3, 4) if "stack" in target.holds else (1, 2, 3, 4)
    first, last = pixels.shape[-3] in counts, pixels.shape[-1] in counts
    if first and (is_tensor or (not last and "stack" not in target.holds)):
        return from_array(np.moveaxis(pixels, -3, -1), has_samples=True)
    return from_array(pixels, has_samples=last)
