"""Pictures above the 4 GB that a classic TIFF can address.

ImageJ does not read BigTIFF. It reads a classic file with one page, whose description says how many
more planes follow that page's pixels. tifffile and Bio-Formats read those too.
"""

from dataclasses import replace
from typing import Any

from torchpdhg.io._codecs._tiff._storage import Storage, is_outdated
from torchpdhg.io._decoded import Decoded
from torchpdhg.io._geometry import MICROMETRES, name_stack, stack_order

_CLASSIC_BYTES = 2**32 - 2**25  # the limit of a classic TIFF, less room for its tags
_PLANE_BYTES = 2**31  # ImageJ keeps a plane in one Java array
_ORDER = "TZC"
_BIGTIFF_NAMES = (".btf", ".ome.tif", ".ome.tiff")
_COUNTS = ("ImageJ", "images", "channels", "slices", "frames", "hyperstack")


def is_large(picture: Decoded) -> bool:
    size = sum(part.pixels.nbytes for part in picture.parts)
    is_compressed = (picture.native or Storage()).compression != 1
    return size * (1.5 if is_compressed else 1) > _CLASSIC_BYTES  # Compression can enlarge noise.


def axis_order(picture: Decoded) -> tuple[int, ...] | None:
    """The order in which its axes are stored, if it is written in ImageJ's layout."""
    if is_large(picture) and not _obstacle(picture):
        return stack_order(picture.axes, _ORDER)
    return None


def notes(picture: Decoded) -> list[str]:
    if is_large(picture) and (obstacle := _obstacle(picture)):
        return [
            f"it is written as BigTIFF, since {obstacle}; ImageJ needs Bio-Formats to open that"
        ]
    return []


def as_hyperstack(picture: Decoded) -> tuple[Decoded, dict[str, Any]]:
    """Return the picture in ImageJ's order and resolution, and the fields of its description."""
    order, named = stack_order(picture.axes, _ORDER), name_stack(picture.axes)
    axes = "".join((named + picture.axes[len(named) :])[axis] for axis in order)
    storage, fields = picture.native or Storage(), dict[str, Any]()
    if storage.dialect == "imagej" and storage.description and not is_outdated(picture):
        lines = (line.partition("=") for line in storage.description.splitlines())
        fields = {key: value for key, _, value in lines if value and key not in _COUNTS}
        if "loop" in fields:
            fields["loop"] = fields["loop"] == "true"
    elif spacing := picture.spacing:
        unit = picture.spacing_unit or "pixel"
        unit = "micron" if MICROMETRES.get(unit) == 1 else unit.replace("Å", r"\u00C5")
        fields = {"unit": unit} | ({"spacing": spacing["Z"]} if "Z" in spacing else {})
        resolution = 1 / spacing["X"], 1 / spacing["Y"]
        picture = replace(picture, resolution=resolution, resolution_unit=None)
    ordered = replace(picture, pixels=picture.pixels.transpose(order), axes=axes, max_value=None)
    return ordered, {**fields, "axes": axes}


def _obstacle(picture: Decoded) -> str | None:
    height, width = picture.plane_shape
    if picture.destination.endswith(_BIGTIFF_NAMES):
        return "its name asks for that above 4 GB, where a plain .tif would not"
    if len(picture.parts) > 1 or "Q" in name_stack(picture.axes):
        return "it is no single stack of depth, time and channels"
    if (picture.native or Storage()).placed_tags:
        return "it is a map"
    if height * width * picture.samples * picture.dtype.itemsize >= _PLANE_BYTES:
        return "one plane has over 2 GB"
    if picture.samples > 1:
        is_plain = (picture.color, picture.samples, picture.dtype.name) == ("rgb", 3, "uint8")
        return None if is_plain else "its colours are not 8-bit RGB"
    if picture.dtype.name not in ("uint8", "uint16", "int16", "float32"):
        return f"its pixels are {picture.dtype.name}"
    return None
