"""From a solver's values to those that the output can hold."""

import argparse
from dataclasses import replace

import numpy as np

from torchpdhg.cli._images._planes import Planes, blank_planes, resized, white_of
from torchpdhg.io._decoded import Decoded, join_parts, to_full_range, to_levels
from torchpdhg.io._formats import Format
from torchpdhg.io._nodata import as_marker, avoid_marker
from torchpdhg.io._scaling import Scaling

# Nearly every restoration overshoots a little. A warning needs this share of the values, or one
# that is out by this share of their range.
_NOTABLE_SHARE, _NOTABLE_EXCESS = 0.001, 0.05


def as_output(picture: Decoded, target: Format, args: argparse.Namespace) -> Decoded:
    """The picture in the type that its result will have."""
    parts = [_as_floats(part) for part in picture.parts] if args.float else picture.parts
    if target.name != picture.format:
        parts = [replace(part, scaling=None) for part in parts]
    return join_parts(list(parts))


def unit_of(picture: Decoded, output: Decoded) -> int:
    """The value in `output` of what a solver calls one."""
    white = white_of(picture.dtype)
    return (picture.max_value or white) if output.dtype.kind == "f" else white


def _as_floats(picture: Decoded) -> Decoded:
    pixels, nodata = picture.pixels, picture.nodata
    if picture.max_value:
        pixels = to_levels(pixels, picture.max_value)
        if (marker := as_marker(nodata, picture.dtype)) is not None:
            nodata = to_levels(np.array(marker), picture.max_value).item()
    floats = pixels.astype(np.result_type(pixels.dtype, np.float32), copy=False)
    return replace(picture, pixels=floats, nodata=nodata, max_value=None, scaling=None)


def count_clipped(
    output: Decoded, values: np.ndarray, missing: np.ndarray | None
) -> tuple[int, bool]:
    """Count the values that do not fit, and say whether that matters."""
    scaling = _scaling_of(output)
    if scaling is None:
        top = float(np.finfo(output.dtype).max)
        low, high, margin = -top, top, 0.0
    else:
        (low, high), margin = scaling.limits, abs(scaling.slope) / 2
    values = values if missing is None else values[~missing]
    least, most = (float(values.min()), float(values.max())) if values.size else (low, high)
    if (excess := max(low - least, most - high)) <= margin:
        return 0, False
    count = np.count_nonzero(values < low - margin) + np.count_nonzero(values > high + margin)
    matters = count > _NOTABLE_SHARE * values.size or excess > _NOTABLE_EXCESS * (most - least)
    return int(count), bool(matters)


def left_missing(
    planes: Planes, size: tuple[int, ...], args: argparse.Namespace
) -> np.ndarray | None:
    """Where a result of this height and width holds no data."""
    if planes.missing is None:
        return None
    missing = planes.missing
    if args.fill_nan:
        filled = args.fill_within | np.isnan(planes.original)
        missing = (missing & ~filled) | blank_planes(missing, planes.spatial_dims)
    return resized(missing, size)


def as_stored(
    output: Decoded, values: np.ndarray, missing: np.ndarray | None, before: np.ndarray
) -> np.ndarray:
    """What the file will hold: only its own levels, and a marker exactly where data is missing.

    That is NaN where the pixels `before` had NaN, and else the file's no-data value.
    """
    if output.scaling:
        known = values if missing is None else np.where(missing, 0, values)
        values = output.scaling.values(output.scaling.stored(known))
    elif values.dtype != output.dtype:
        if scaling := _scaling_of(output):
            values = scaling.stored(values)
        else:
            top = np.finfo(output.dtype).max
            values = values.clip(-top, top).astype(output.dtype)
    marker = as_marker(output.nodata, output.dtype)
    if depth := output.max_value:
        level = None if marker is None else to_levels(np.array(marker), depth).item()
        values = to_full_range(avoid_marker(to_levels(values, depth), level).clip(max=depth), depth)
    else:
        values = avoid_marker(values, output.nodata)
    if missing is None:
        return values
    if marker is not None:
        values = np.where(missing, marker, values)
    if before.dtype.kind == "f":
        was_nan = np.isnan(before)
        was_nan = was_nan if before.shape == values.shape else resized(was_nan, values.shape[-3:-1])
        values = np.where(missing & was_nan, np.nan, values)
    return values


def _scaling_of(output: Decoded) -> Scaling | None:
    return output.scaling or (None if output.dtype.kind == "f" else Scaling(output.dtype))
