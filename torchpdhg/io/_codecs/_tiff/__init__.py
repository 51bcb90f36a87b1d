"""TIFF, through tifffile."""

from torchpdhg.io._codecs._tiff._read import map_pixels, read
from torchpdhg.io._codecs._tiff._write import create, write

__all__ = ["create", "map_pixels", "read", "write"]
