"""The cards that place a FITS image's pixels in the world."""

import math
import re
from numbers import Real
from typing import Any

from torchpdhg.io._decoded import Decoded
from torchpdhg.io._geometry import positive_spacing

_SKY = ("RA--", "DEC-", "GLON", "GLAT", "ELON", "ELAT")
_UNITS = {"µm": "um", "Å": "Angstrom"}
_TABLES = re.compile(r"CPDIS|CQDIS|D2IM|D[PQ]\d")
_SECTIONS = ("DATASEC", "BIASSEC", "TRIMSEC")  # ranges of the detector's own pixels
# The Digitized Sky Survey's plate solution: the axis of each card, and how it grows with a zoom.
_PLATE = {"XPIXELSZ": (1, -1), "YPIXELSZ": (2, -1), "CNPIX1": (1, 1), "CNPIX2": (2, 1)}


def spacing_of(header: Any) -> dict[str, Any]:
    """`spacing` and `spacing_unit`. A third axis counts only in the unit of the first."""
    unit = _unit(header, 1)
    axes = [(axis, index) for index, axis in enumerate("XYZ"[: header["NAXIS"]], 1)]
    spacing = positive_spacing(
        {axis: _step(header, index) for axis, index in axes if _unit(header, index) == unit}
    )
    names = {theirs: ours for ours, theirs in _UNITS.items()}
    return {"spacing": spacing, "spacing_unit": names.get(unit, unit) or None} if spacing else {}


def lost_in_a_zoom(header: Any) -> list[str]:
    tables = ["the distortion tables"] * any(_TABLES.match(keyword) for keyword in header)
    return tables + [keyword for keyword in _SECTIONS if keyword in header]


def follow_pixels(header: Any, picture: Decoded) -> None:
    """Keep an enlarged image where it was on the sky, and state a spacing that is new."""
    if picture.zoom != (1, 1):
        _zoom(header, dict(zip((2, 1), picture.zoom, strict=True)))
    axes = picture.axes.removesuffix("S")[::-1]
    unit = _UNITS.get(picture.spacing_unit or "", picture.spacing_unit or "")
    for axis, size in (picture.spacing or {}).items():
        if index := axes.find(axis) + 1:
            if not (step := _step(header, index)):
                header[f"CDELT{index}"] = size
            elif not math.isclose(step, size):
                _scale_step(header, index, size / step, "")
            if unit != _unit(header, index):
                header[f"CUNIT{index}"] = unit.encode("ascii", "replace").decode()


def _zoom(header: Any, zooms: dict[int, float]) -> None:
    versions = {match[1] for key in header if (match := re.fullmatch("CRPIX[12]([A-Z]?)", key))}
    for version in versions | {""}:
        for index, zoom in zooms.items():
            if version in versions:  # Pixels count from one at the centre of the first.
                keyword = f"CRPIX{index}{version}"
                header[keyword] = (_number(header, keyword, 0) - 0.5) * zoom + 0.5
            if version in versions or _step(header, index):
                _scale_step(header, index, 1 / zoom, version)
    for keyword in list(header):
        if match := re.fullmatch(r"([AB])P?_(\d)_(\d)", keyword):  # SIP's polynomials
            powers = zooms[1] ** int(match[2]) * zooms[2] ** int(match[3])
            header[keyword] *= zooms[1 if match[1] == "A" else 2] / powers
        elif match := re.fullmatch(r"CD00[12]00([12])", keyword):  # an old spelling
            header[keyword] /= zooms[int(match[1])]
        elif keyword in _PLATE:
            index, power = _PLATE[keyword]
            header[keyword] = header[keyword] * zooms[index] ** power
        elif _TABLES.match(keyword) or keyword in _SECTIONS:
            header.remove(keyword, ignore_missing=True)


def _scale_step(header: Any, index: int, factor: float, version: str) -> None:
    rows = range(1, header.get("NAXIS", 2) + 1)
    kinds = [kind for kind in ("CD", "PC") if _has_matrix(header, kind, version)]
    for kind in kinds:
        for row in rows:
            keyword = f"{kind}{row}_{index}{version}"
            if value := _number(header, keyword, kind == "PC" and row == index):
                header[keyword] = value * factor
    keyword = f"CDELT{index}{version}"
    if "PC" not in kinds and (keyword in header or not kinds):
        header[keyword] = _number(header, keyword, 1) * factor


def _step(header: Any, index: int) -> float:
    """The length of a pixel along one axis, or zero if it is not stated."""
    rows = (1, 2) if index < 3 else (index,)
    if _has_matrix(header, "PC"):
        return math.hypot(
            *(
                _number(header, f"CDELT{row}", 1)
                * _number(header, f"PC{row}_{index}", row == index)
                for row in rows
            )
        )
    if _has_matrix(header, "CD"):
        return math.hypot(*(_number(header, f"CD{row}_{index}", 0) for row in rows))
    return abs(_number(header, f"CDELT{index}", 0))


def _has_matrix(header: Any, kind: str, version: str = "") -> bool:
    return any(f"{kind}{row}_{column}{version}" in header for row in "12" for column in "12")


def _unit(header: Any, index: int) -> str:
    is_sky = str(header.get(f"CTYPE{index}", "")).startswith(_SKY)
    return str(header.get(f"CUNIT{index}") or ("deg" if is_sky else "")).strip()


def _number(header: Any, keyword: str, default: float) -> float:
    value = header.get(keyword)
    return float(value if isinstance(value, Real) else default)
