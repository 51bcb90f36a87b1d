"""Image files as memory maps: .npy, and TIFF that is stored plainly."""

from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

from torchpdhg._mapped import reserve
from torchpdhg.io._decoded import Decoded
from torchpdhg.io._formats import Format, format_of_content
from torchpdhg.io._image_files import decode

MAPPABLE = ("NPY", "TIFF")


def map_image(path: Path, mode: Any = "r") -> Decoded | None:
    """Read only a file's metadata, and map its pixels. Return None if they must be decoded."""
    with path.open("rb" if mode == "r" else "r+b") as file:
        source = format_of_content(file) if file.seekable() else None
        if source is None or source.name not in MAPPABLE:
            return None
        return decode(path, source, lambda: source.codec.map_pixels(file, mode))


def create_like(file: BinaryIO, picture: Decoded, target: Format) -> None:
    """Write the metadata of a mapped picture, and make room for its pixels."""
    native = picture.native_for(target.name)
    reserve(file, target.codec.create(file, replace(picture, native=native)), "the output")
