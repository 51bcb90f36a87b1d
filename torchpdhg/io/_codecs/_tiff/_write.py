"""Writing pictures as TIFF, stored as their source was."""

import os
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
import tifffile
from tifffile import COMPRESSION

from torchpdhg.io._codecs._tiff._geo import nodata_tag, placed_tags
from torchpdhg.io._codecs._tiff._large import as_hyperstack, axis_order, is_large
from torchpdhg.io._codecs._tiff._storage import Storage, is_outdated, layout
from torchpdhg.io._codecs._tiff._voxels import new_ome_fields, update_ome
from torchpdhg.io._decoded import Decoded, to_levels
from torchpdhg.io._picture import COLOR_SAMPLES

# The lossless schemes that are kept; JPEG, fax and the rest become Deflate.
_KEPT_COMPRESSIONS = (
    COMPRESSION.NONE,
    COMPRESSION.LZW,
    COMPRESSION.PACKBITS,
    COMPRESSION.ZSTD,
    COMPRESSION.LZMA,
)
_PHOTOMETRICS = {"gray": "minisblack", "rgb": "rgb", "cmyk": "separated"}
_XMP_TAG = 700


def losses(picture: Decoded) -> list[str]:
    storage, lost = picture.native or Storage(), []
    if is_outdated(picture):
        lost.append("the source's description, which no longer fits")
    elif axis_order(picture) and storage.description and storage.dialect in ("ome", "plain"):
        lost.append("the source's description, since above 4 GB ImageJ needs its own")
    if storage.placed_tags and not placed_tags(picture, storage):
        lost.append("the georeferencing, which no longer fits")
    return lost


def create(file: BinaryIO, picture: Decoded) -> int:
    """Write all but the pixels of a picture that was mapped, and return the size of the file."""
    write(file, picture, blank=True)
    return file.seek(0, os.SEEK_END)


def write(file: BinaryIO, picture: Decoded, blank: bool = False) -> None:
    if axis_order(picture):
        _write_hyperstack(file, picture, blank)
        return
    parts = picture.parts
    storage = picture.native or Storage()
    dialect = storage.dialect if storage.layout == layout(parts) else None
    if not (storage.description or dialect == "plain"):
        dialect = None
    new_ome = dialect is None and any(part.spacing for part in parts)
    with tifffile.TiffWriter(
        file, byteorder=storage.byteorder, bigtiff=is_large(picture), ome=new_ome
    ) as writer:
        for index, part in enumerate(parts):
            samples, axes, options = _encode(part, _storage_of(part))
            if new_ome:
                known = axes if "Z" in axes else axes.replace("I", "Z", 1).replace("Q", "Z", 1)
                options["metadata"] = {"axes": known, **new_ome_fields(part)}
            elif dialect == "shaped":
                options["metadata"] = _shaped_fields(storage.description[index], axes)
                if plane_at := part.native.plane_at:
                    samples = np.moveaxis(samples, (-2, -1), plane_at)
                    letters = list(axes[:-2])
                    for at, letter in sorted(zip(plane_at, "YX", strict=True)):
                        letters.insert(at, letter)
                    options["metadata"]["axes"] = "".join(letters)
            elif dialect is None and any(each.axes[0] != "Y" for each in parts):
                options["metadata"] = {"axes": axes}
            elif dialect is not None and index == 0 and storage.description:
                text = storage.description
                options["description"] = (
                    update_ome(text, parts) if dialect == "ome" else text
                ).encode()
            _write_samples(writer, samples, options, blank)


def _write_hyperstack(file: BinaryIO, picture: Decoded, blank: bool) -> None:
    """One page of tags, and then all planes end to end, as ImageJ saves a large stack."""
    storage = replace(_storage_of(picture), compression=1, predictor=False, planar=False)
    ordered, fields = as_hyperstack(picture)
    samples, _, options = _encode(ordered, storage)
    options.update(metadata=fields, truncate=True)
    if picture.samples == 1:
        options.update(planarconfig=None, extrasamples=None)
    with tifffile.TiffWriter(file, byteorder=storage.byteorder, imagej=True) as writer:
        _write_samples(writer, samples, options, blank)


def _write_samples(writer: Any, samples: np.ndarray, options: dict[str, Any], blank: bool) -> None:
    if blank:
        writer.write(shape=samples.shape, dtype=samples.dtype.newbyteorder("="), **options)
    else:
        writer.write(samples, **options)


def _storage_of(part: Decoded) -> Storage:
    return part.native if isinstance(part.native, Storage) else Storage()


def _shaped_fields(stated: dict[str, Any], axes: str) -> dict[str, Any]:
    """What tifffile's JSON description said, less what it works out afresh."""
    fields = {key: value for key, value in stated.items() if key not in ("shape", "truncated")}
    if len(fields.get("axes", "")) != len(axes):
        fields.pop("axes", None)
        if "Z" in axes:
            fields["axes"] = axes
    return fields


def _encode(picture: Decoded, storage: Storage) -> tuple[np.ndarray, str, dict[str, Any]]:
    """The samples to store, their axes, and tifffile's options for them."""
    samples, axes = picture.pixels, picture.axes
    options: dict[str, Any] = {
        "photometric": _PHOTOMETRICS[picture.color],
        "compression": storage.compression if storage.compression in _KEPT_COMPRESSIONS else "zlib",
        "iccprofile": picture.icc_profile,
        "extratags": list(storage.tags),
        "software": False,
        "metadata": None,
    }
    options["extratags"] += placed_tags(picture, storage)
    if picture.nodata is not None:
        options["extratags"].append(nodata_tag(picture, storage))
    if picture.xmp:
        options["extratags"].append((_XMP_TAG, 1, len(picture.xmp), picture.xmp, True))
    if picture.resolution:
        options["resolution"] = picture.resolution
        options["resolutionunit"] = {"inch": 2, "cm": 3, None: 1}[picture.resolution_unit]

    table = storage.lookup_table
    if table is not None and samples.dtype.kind == "u" and table.shape[1] == 256**samples.itemsize:
        options.update(photometric="palette", colormap=table)
    if storage.min_is_white and (samples.dtype.kind == "u" or not storage.is_inverted):
        options["photometric"] = "miniswhite"
        if samples.dtype.kind == "u":
            samples = samples.copy()
            shades = samples[..., : -picture.alpha] if picture.alpha else samples
            np.invert(shades, out=shades)

    max_value = picture.max_value
    if max_value == 1 and picture.samples == 1:
        samples = to_levels(samples, 1).astype(bool)
    elif max_value and picture.format == "TIFF":  # few readers take such depths, so only keep them
        samples = to_levels(samples, max_value)
        options.update(bitspersample=max_value.bit_length(), compression=None)
    elif storage.predictor and options["compression"] not in (1, COMPRESSION.PACKBITS):
        options["predictor"] = samples.dtype.kind == "f" or samples.itemsize <= 4

    if picture.samples > 1:
        bands = picture.samples - picture.alpha - COLOR_SAMPLES[picture.color]
        alphas = ["assocalpha" if storage.premultiplied else "unassalpha"][: picture.alpha]
        alphas += ["unspecified"] * (picture.alpha - 1)
        options["extrasamples"] = ["unspecified"] * bands + alphas
        options["planarconfig"] = "separate" if storage.planar else "contig"
        if storage.planar:
            samples, axes = np.moveaxis(samples, -1, -3), axes[:-3] + "SYX"
    else:
        # Said outright, or tifffile would take a width of one for the axis of samples.
        options.update(planarconfig="contig", extrasamples=())
        if axes[-1] == "S":
            samples, axes = samples[..., 0], axes[:-1]
    return samples, axes, options
