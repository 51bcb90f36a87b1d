"""Reads the images that flags name: a kernel, a mask, a reference."""

import argparse
from pathlib import Path

import numpy as np

from torchpdhg.cli._console import UsageError, describe
from torchpdhg.io._decoded import Decoded
from torchpdhg.io._image_files import read_decoded


def read_side_file(path: Path, flag: str, args: argparse.Namespace) -> Decoded:
    try:
        picture = read_decoded(path, args.max_pixels)
    except (OSError, ValueError) as error:
        raise UsageError(f"{flag}: {describe(error)}") from error
    if len(picture.parts) > 1:
        raise UsageError(f"{flag} {path} holds images of different sizes; give one")
    return picture


def as_grey(picture: Decoded, name: str) -> np.ndarray:
    """Return the brightness, of shape (..., H, W). What is transparent counts as black."""
    pixels = picture.pixels.astype(float)
    if not np.isfinite(pixels).all():
        raise UsageError(f"{name} holds NaN or infinite pixels; replace them")
    if picture.axes[-1] != "S":
        return pixels
    grey = pixels[..., : picture.samples - picture.alpha].mean(axis=-1)
    return grey * pixels[..., -1] if picture.alpha else grey
