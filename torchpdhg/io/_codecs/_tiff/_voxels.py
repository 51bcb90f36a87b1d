"""Voxel sizes and descriptions in ImageJ's and OME's dialects of TIFF."""

import math
from collections.abc import Mapping, Sequence
from typing import Any
from xml.etree import ElementTree

from torchpdhg.io._decoded import Decoded
from torchpdhg.io._geometry import MICROMETRES, conversion


def _voxel_size(sizes: Mapping[str, tuple[Any, str]]) -> dict[str, Any]:
    """`Picture`'s `spacing` and `spacing_unit`, from each axis's size in a unit of its own."""
    unit = sizes["X"][1]
    spacing = {}
    for axis, (size, own_unit) in sizes.items():
        if isinstance(size, int | float) and 0 < abs(size) < math.inf:
            spacing[axis] = abs(size) * conversion(own_unit, unit)
    if "X" not in spacing or "Y" not in spacing:
        return {}
    return {
        "spacing": spacing,
        "spacing_unit": "µm" if MICROMETRES.get(unit) == 1 else unit or None,
    }


def imagej_voxel_size(
    fields: Mapping[str, Any], resolution: tuple[float, float] | None, axes: str
) -> dict[str, Any]:
    """ImageJ keeps x and y in the resolution tags, and leaves out a depth of one unit."""
    unit = str(fields.get("unit") or "")
    if not unit and "spacing" not in fields:
        return {}
    across, down = resolution or (1.0, 1.0)
    sizes = {"Y": (1 / down, str(fields.get("yunit", unit))), "X": (1 / across, unit)}
    if "Z" in axes or "spacing" in fields:
        sizes = {"Z": (fields.get("spacing", 1.0), str(fields.get("zunit", unit))), **sizes}
    return _voxel_size(sizes)


def ome_voxel_sizes(xml: str) -> list[dict[str, Any]]:
    """The voxel size of each image in an OME description."""
    return [_ome_voxel_size(pixels) for pixels in _ome_pixels(ElementTree.fromstring(xml))]


def _ome_pixels(root: ElementTree.Element) -> list[ElementTree.Element]:
    return root.findall("{*}Image/{*}Pixels")


def _ome_voxel_size(pixels: ElementTree.Element) -> dict[str, Any]:
    return _voxel_size(
        {
            axis: (
                float(pixels.get(f"PhysicalSize{axis}") or 0),
                pixels.get(f"PhysicalSize{axis}Unit", "µm"),
            )
            for axis in "ZYX"
        }
    )


def update_ome(xml: str, parts: Sequence[Decoded]) -> str:
    """Point an OME description at the pages of a new file, and keep all else that it says."""
    root = ElementTree.fromstring(xml)
    root.attrib.pop("UUID", None)  # it identifies the original file
    first_page = 0
    for pixels, part in zip(_ome_pixels(root), parts, strict=True):
        y = part.axes.rindex("Y")
        pixels.set("SizeY", str(part.shape[y]))
        pixels.set("SizeX", str(part.shape[y + 1]))
        stated = _ome_voxel_size(pixels).get("spacing")
        for axis in "YX":
            if stated and part.spacing and part.spacing[axis] != stated[axis]:
                size = float(pixels.attrib[f"PhysicalSize{axis}"])
                pixels.set(f"PhysicalSize{axis}", repr(size * part.spacing[axis] / stated[axis]))
        page_count = math.prod(part.shape[:y])
        kept, *others = pixels.findall("{*}TiffData")
        kept.clear()
        kept.attrib.update(IFD=str(first_page), PlaneCount=str(page_count))
        surplus = set(others)
        pixels[:] = [child for child in pixels if child not in surplus]
        first_page += page_count
    # Some readers match tags by their bare names, so OME must stay the default namespace.
    namespace = root.tag[1:].partition("}")[0] if root.tag.startswith("{") else ""
    for element in root.iter():
        element.tag = element.tag.removeprefix(f"{{{namespace}}}")
    if namespace:
        root.set("xmlns", namespace)
    body = ElementTree.tostring(root, encoding="us-ascii").decode()
    return f'<?xml version="1.0" encoding="UTF-8"?>{body}'


def new_ome_fields(picture: Decoded) -> dict[str, Any]:
    """The fields from which tifffile writes an OME description with this voxel size."""
    fields: dict[str, Any] = {}
    for axis, size in (picture.spacing or {}).items():
        fields[f"PhysicalSize{axis}"] = size
        fields[f"PhysicalSize{axis}Unit"] = picture.spacing_unit or "pixel"
    return fields
