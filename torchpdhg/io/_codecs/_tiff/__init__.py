"""TIFF, through tifffile."""

from torchpdhg.io._codecs._tiff._large import axis_order, notes
from torchpdhg.io._codecs._tiff._read import map_pixels, read
from torchpdhg.io._codecs._tiff._write import create, losses, write

__all__ = ["axis_order", "create", "losses", "map_pixels", "notes", "read", "write"]
