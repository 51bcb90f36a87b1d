"""TIFF, through tifffile."""

from torchpdhg.io._codecs._tiff._read import read
from torchpdhg.io._codecs._tiff._write import write

__all__ = ["read", "write"]
