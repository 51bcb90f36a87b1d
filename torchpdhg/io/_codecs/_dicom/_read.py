"""Decoding the frames of a DICOM file into the modality's units."""

from typing import Any, BinaryIO

import numpy as np
import pydicom
from pydicom.pixels import apply_color_lut, apply_modality_lut, as_pixel_options

from torchpdhg.io._codecs._dicom._compressed import decoder_for
from torchpdhg.io._codecs._dicom._frames import geometry, of_frame
from torchpdhg.io._decoded import Decoded
from torchpdhg.io._limits import ImageFileError, check_size, truncated
from torchpdhg.io._scaling import Scaling

_PIXELS = ("PixelData", "FloatPixelData", "DoubleFloatPixelData")
# By whether the value representation is implicit, and whether the bytes are little-endian.
_PLAIN_SYNTAXES = {
    (True, True): pydicom.uid.ImplicitVRLittleEndian,
    (False, True): pydicom.uid.ExplicitVRLittleEndian,
    (False, False): pydicom.uid.ExplicitVRBigEndian,
}


def read(file: BinaryIO, max_pixels: int | None) -> Decoded:
    header = pydicom.dcmread(file, stop_before_pixels=True, force=True)
    if "Rows" not in header:
        raise ImageFileError(
            "it is DICOM without an image: a report, a plan, an index or a truncated file"
        )
    frames = int(header.get("NumberOfFrames") or 1)
    check_size(header.Rows * header.Columns * frames, max_pixels, header.get("SamplesPerPixel", 1))
    file.seek(0)
    dataset = pydicom.dcmread(file, force=True)
    if not any(keyword in dataset for keyword in _PIXELS):
        raise truncated("the pixels are missing")
    pixels = _decode(dataset, frames)
    letter, metadata = geometry(dataset, frames)
    unkept = ["the DICOM tags"]
    if dataset.PhotometricInterpretation == "PALETTE COLOR":
        pixels = apply_color_lut(pixels, dataset)
    if pixels.ndim == 4:
        profile = dataset.get("ICCProfile") or None
        metadata.update(color="rgb", alpha=pixels.shape[-1] - 3, icc_profile=profile)
    else:
        pixels, metadata["nodata"] = _rescale(pixels, dataset)
    if dataset.PhotometricInterpretation == "MONOCHROME1":
        unkept.append("the mark that its minimum is white")
    axes = (letter + "YXS")[: pixels.ndim]
    if frames == 1:
        pixels, axes = pixels[0], axes[1:]
    return Decoded(pixels, axes, format="DICOM", unkept=tuple(unkept), **metadata)


def _decode(dataset: Any, frames: int) -> np.ndarray:
    """Return (frame, H, W), or RGB as (frame, H, W, 3)."""
    meta = dataset.file_meta
    if not meta.get("TransferSyntaxUID"):
        meta.TransferSyntaxUID = _PLAIN_SYNTAXES[dataset.original_encoding]
    try:
        decoder = decoder_for(meta.TransferSyntaxUID)
    except NotImplementedError:
        raise ImageFileError(
            f"its encoding, {meta.TransferSyntaxUID.name}, is not supported; export it uncompressed"
        ) from None
    options = as_pixel_options(dataset, allow_excess_frames=False)
    pixels = decoder.as_array(dataset, **options)[0]
    samples = (dataset.SamplesPerPixel,) if dataset.SamplesPerPixel > 1 else ()
    pixels = pixels.reshape(frames, dataset.Rows, dataset.Columns, *samples)
    return np.ascontiguousarray(pixels, pixels.dtype.newbyteorder("="))


def _rescale(stored: np.ndarray, dataset: Any) -> tuple[np.ndarray, float | None]:
    """Return the values, and the one that the padding around the scanned field has."""
    pixels = stored
    if dataset.get("ModalityLUTSequence"):
        pixels = apply_modality_lut(stored, dataset)
    else:
        scalings = [_scaling(dataset, frame, stored.dtype) for frame in range(len(stored))]
        if any(scaling != Scaling(stored.dtype) for scaling in scalings):
            pixels = np.stack([s.values(frame) for s, frame in zip(scalings, stored, strict=True)])
            is_whole = all(s.slope == 1 and s.intercept % 1 == 0 for s in scalings)
            if is_whole and stored.dtype.kind != "f" and np.abs(pixels).max() < 2**15:
                pixels = pixels.astype(np.int16)  # as Hounsfield units usually are
    ends = [dataset.get(keyword) for keyword in ("PixelPaddingValue", "PixelPaddingRangeLimit")]
    # A signed value is often given as unsigned, and the other way round.
    limits = np.array([end for end in ends if isinstance(end, int)], int).astype(stored.dtype)
    if (
        not limits.size
        or not (padding := (limits.min() <= stored) & (stored <= limits.max())).any()
    ):
        return pixels, None
    pixels[padding] = marker = pixels[padding].min()
    return pixels, marker.item()


def _scaling(dataset: Any, frame: int, dtype: np.dtype) -> Scaling:
    slope, intercept = (
        of_frame(dataset, frame, "PixelValueTransformationSequence", keyword)
        for keyword in ("RescaleSlope", "RescaleIntercept")
    )
    slope = slope or dataset.get("DoseGridScaling") or 1
    return Scaling(dtype, float(slope), float(intercept or 0))
