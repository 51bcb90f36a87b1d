"""What a format would lose of a picture."""

from dataclasses import replace
from pathlib import Path

from torchpdhg.io._atomic import PathLike
from torchpdhg.io._decoded import Decoded
from torchpdhg.io._formats import Format
from torchpdhg.io._picture import COLOR_SAMPLES

_JPEG_SEGMENT_BYTES = 65_504
_METADATA_NAMES = {
    "icc_profile": "the ICC profile",
    "cicp": "the primaries and transfer curve",
    "resolution": "the resolution",
    "spacing": "the voxel size",
    "affine": "the position and orientation",
    "nodata": "the no-data value",
    "exif": "the EXIF record",
    "xmp": "the XMP record",
}


def check_fits(picture: Decoded, target: Format, path: PathLike) -> list[str]:
    """Raise ValueError if `target` would lose pixel data, and return warnings of other losses."""
    if target.substitute:
        raise ValueError(target.never_written)
    if obstacle := _find_obstacle(picture, target):
        raise ValueError(f"{target.name} cannot hold {obstacle}; write a .tif instead")
    picture = bound_for(picture, target, path)
    lost: list[str] = []
    for part in picture.parts:
        lost += [_METADATA_NAMES[attribute] for attribute in unfit_metadata(part, target)]
        lost += part.unkept
        if part.format != target.name:
            lost += part.native_only
    lost += target.ask("losses", picture) or ()
    notes = [*picture.notes, *(target.ask("notes", picture) or ())]
    if lost:
        notes.append(f"{target.name} output leaves out {', '.join(dict.fromkeys(lost))}")
    return notes


def bound_for(picture: Decoded, target: Format, path: PathLike) -> Decoded:
    """The picture as the codec of `target` gets it: without the state of another codec."""
    if picture.format != target.name:
        picture = replace(picture, native=None, scaling=None)
    return replace(picture, destination=Path(path).name.lower())


def unfit_metadata(picture: Decoded, target: Format) -> list[str]:
    """The attributes of `picture` that are set and that `target` cannot store."""
    return [
        attribute
        for attribute in _METADATA_NAMES
        if getattr(picture, attribute) not in (None, b"") and not _keeps(target, attribute, picture)
    ]


def _keeps(target: Format, attribute: str, picture: Decoded) -> bool:
    match attribute, target.name:
        case "resolution", "JPEG" | "BMP":
            return picture.dpi is not None and all(1 <= dpi < 2**16 for dpi in picture.dpi)
        case "resolution", "NIfTI" | "FITS" | "MRC":  # ImageJ's only repeats the voxel size
            return picture.spacing is not None
        case "icc_profile", "WebP":  # WebP stores grey as RGB, which a grey profile does not fit
            return picture.color == "rgb"
        case "icc_profile" | "exif" | "xmp", "AVIF":  # the deep encoder takes none of them
            return picture.dtype.name == "uint8"
        case "exif" | "xmp", "JPEG":
            return len(getattr(picture, attribute)) <= _JPEG_SEGMENT_BYTES
    return attribute in target.holds


def _find_obstacle(picture: Decoded, target: Format) -> str | None:
    if target.name == "TIFF":
        return None
    if len(picture.parts) > 1 and "parts" not in target.holds:
        return "pages of different sizes or kinds"
    return next(filter(None, (_obstacle_in(part, target) for part in picture.parts)), None)


def _obstacle_in(picture: Decoded, target: Format) -> str | None:
    if target.dtypes is not None and picture.dtype.name not in target.dtypes:
        held = f", only {' or '.join(target.dtypes)}" if len(target.dtypes) <= 2 else ""
        return f"{picture.dtype.name} pixels{held}"
    y = picture.axes.rindex("Y")
    if any(length > 1 for length in picture.shape[:y]) and "stack" not in target.holds:
        return f"a stack (axes {picture.axes}, shape {picture.shape})"
    if picture.color == "cmyk" and "cmyk" not in target.holds:
        return "CMYK"
    if picture.color == "rgb" and target.is_gray:
        return "colour"
    if picture.alpha and "alpha" not in target.holds:
        return "transparency"
    if picture.alpha and picture.is_premultiplied:
        return "colours that are premultiplied by alpha"
    bands = picture.samples - min(picture.alpha, 1) - COLOR_SAMPLES[picture.color]
    if bands and "bands" not in target.holds:
        return f"{picture.samples} samples per pixel"
    if max(picture.shape[y : y + 2]) > target.max_side:
        return f"more than {target.max_side:,} pixels a side"
    return target.ask("obstacle", picture)
