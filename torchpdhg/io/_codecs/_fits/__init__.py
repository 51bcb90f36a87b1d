"""FITS, through astropy. Rows stay in the file's order, in which the first is the lowest."""

from torchpdhg.io._codecs._fits._read import read
from torchpdhg.io._codecs._fits._write import losses, notes, write

__all__ = ["losses", "notes", "read", "write"]
