"""TIFF, through tifffile."""

from torchpdhg.io._codecs._tiff._read import map_pixels, read
from torchpdhg.io._codecs._tiff._storage import is_outdated
from torchpdhg.io._codecs._tiff._write import create, write

__all__ = ["create", "is_outdated", "map_pixels", "read", "write"]
