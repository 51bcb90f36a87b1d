"""Formats that are recognised only to name them, and to say how to convert them."""

import re

_FIJI = "open it in Fiji and save it as TIFF, or run Bio-Formats' bfconvert"
_MAGICK = "convert it to TIFF or PNG, as with ImageMagick: magick IN OUT.tif"
_ITK = "convert it to NIfTI (.nii), as with 3D Slicer or SimpleITK"
_RAW = "develop it to a 16-bit TIFF first, as with darktable or RawTherapee"

_UNSUPPORTED = (
    (rb"II\*\0....CR\x02|....ftypcrx |FUJIFILMCCD-RAW|IIR[OS]|MMOR|IIU\0", "a camera raw", _RAW),
    (rb"\x89HDF\r\n", "an HDF5", "read the data set with h5py, and save it as .npy or TIFF"),
    (rb"CDF[\x01\x02\x05]", "a NetCDF or MINC", "convert it with gdal_translate or mnc2nii"),
    (rb"ZISRAWFILE", "a Zeiss CZI", _FIJI),
    (rb"\xda\xce\xbe\x0a", "a Nikon ND2", _FIJI),
    (rb"\x70\0\0\0....\x2a", "a Leica LIF", _FIJI),
    (rb"OLYMPUSRAWFORMAT", "an Olympus OIR", _FIJI),
    (rb"\0\0\0\x03....\0\0\0\x01|\0\0\0\x04.{8}\0\0\0\x01", "a Gatan DM3 or DM4", _FIJI),
    (rb"NRRD000", "an NRRD", _ITK),
    (rb"ObjectType\s*=", "a MetaImage", _ITK),
    (
        rb"(?:\x5c\x01\0\0|\0\0\x01\x5c)(?!.{340}n\+1)|.{4}ni2\0",
        "the header of an Analyze or two-part NIfTI",
        "join it into one .nii with nibabel: nib-convert IN.hdr OUT.nii",
    ),
    (rb"XISF0100", "an XISF", "save it as FITS in PixInsight or Siril"),
    (rb"LUCAM-RECORDER", "an SER video", "convert it to FITS in Siril"),
    (rb"\xff\x0a|\0\0\0\x0cJXL ", "a JPEG XL", "convert it with: djxl IN.jxl OUT.png"),
    (rb"v/1\x01", "an OpenEXR", _MAGICK),
    (rb"#\?(?:RADIANCE|RGBE)", "a Radiance HDR", _MAGICK),
    (rb"P[7Ff]\s", "a PAM or PFM", _MAGICK),
    (rb"8BPS", "a Photoshop", _MAGICK),
    (rb"gimp xcf", "a GIMP", "export it as TIFF or PNG"),
    (rb"%PDF-", "a PDF", "take its images out with: pdfimages -all IN.pdf OUT"),
    (rb"(?:<\?xml.*)?<svg", "an SVG", _MAGICK),
    (rb"....ftyp|\x1aE\xdf\xa3|RIFF....AVI ", "a video", "split it with: ffmpeg -i IN %04d.png"),
    (rb"PK\x03\x04", "a zip or .npz", "unpack it first"),
    (rb"\x1f[\x8b\x9d]|BZh|\xfd7zXZ|\x28\xb5\x2f\xfd", "a compressed", "unpack it first"),
)


def explain_unsupported(start: bytes) -> str | None:
    """Say what a file is and what to do with it, if its first bytes tell."""
    for signature, name, remedy in _UNSUPPORTED:
        if re.match(signature, start, re.DOTALL):
            return f"it is {name} file, which is not supported; {remedy}"
    return None
