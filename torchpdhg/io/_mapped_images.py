"""Image files as memory maps: .npy, and TIFF that is stored plainly."""

from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from torchpdhg._mapped import reserve
from torchpdhg.io._decoded import Decoded
from torchpdhg.io._fitting import bound_for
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


def create_like(file: BinaryIO, picture: Decoded, target: Format, path: Path) -> None:
    """Write the metadata of a mapped picture that is bound for `path`, and make room for it."""
    reserve(file, target.codec.create(file, bound_for(picture, target, path)), "the output")


def map_like(created: Path, picture: Decoded, target: Format, path: Path) -> Decoded:
    """Map a file of `create_like` for writing, with the axes of `picture`."""
    output = map_image(created, "r+")
    assert output is not None, "a file that was created plain can be mapped"
    # The file may name the axes differently, and ImageJ's layout also fixes their order.
    order = target.ask("axis_order", bound_for(picture, target, path)) or range(len(picture.axes))
    stored = output.pixels.reshape([picture.shape[axis] for axis in order])
    return replace(picture, pixels=stored.transpose(np.argsort(order)))
