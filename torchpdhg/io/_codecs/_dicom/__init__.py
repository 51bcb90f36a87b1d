"""DICOM, through pydicom. It is never written: a changed image must not pass for the scan."""

from torchpdhg.io._codecs._dicom._read import read

__all__ = ["read"]
