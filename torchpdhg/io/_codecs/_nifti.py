"""NIfTI-1 and NIfTI-2 in one file, through nibabel. The voxels stay in the file's own order."""

import math
from typing import Any, BinaryIO

import numpy as np
from nibabel import Nifti1Header, Nifti2Header
from nibabel.volumeutils import array_from_file

from torchpdhg.io._codecs._appended import appended
from torchpdhg.io._decoded import Decoded
from torchpdhg.io._geometry import (
    MICROMETRES,
    conversion,
    name_stack,
    positive_spacing,
    stack_order,
    zoom_matrix,
)
from torchpdhg.io._limits import ImageFileError, check_size
from torchpdhg.io._scaling import Scaling, unscale

_AXES = "QQCTZYX"  # NIfTI's, from the slowest
_UNITS = {"meter": "m", "mm": "mm", "micron": "µm"}
_CIFTI_INTENTS = range(3000, 3100)
_NIFTI1_SIDE = 2**15 - 1


def read(file: Any, max_pixels: int | None) -> Decoded:
    kind = Nifti2Header if file.read(8)[4:] == b"n+2\0" else Nifti1Header
    file.seek(0)
    header = kind.from_fileobj(file)
    shape, dtype = header.get_data_shape(), header.get_data_dtype()
    if header["intent_code"] in _CIFTI_INTENTS or len(shape) < 2:
        raise ImageFileError("it holds values on a surface or a line, not an image")
    if dtype.kind == "c" or dtype.itemsize > 8:
        raise ImageFileError(f"its voxels are {dtype.name}; save real ones of up to 64 bits")
    check_size(math.prod(shape), max_pixels)
    offset = max(header.get_data_offset(), kind.single_vox_offset)
    stored = array_from_file(shape, dtype, file, offset, mmap=False).T
    pixels, axes = stored.astype(dtype.newbyteorder("="), copy=False), _AXES[-len(shape) :]
    metadata: dict[str, Any] = {}
    slope, intercept = header.get_slope_inter()
    if dtype.names:
        pixels, axes = pixels[..., None].view(np.uint8), axes + "S"
        metadata.update(color="rgb", alpha=len(dtype.names) - 3)
    elif (slope or 1, intercept or 0) != (1, 0):
        scaling = Scaling(pixels.dtype, slope, intercept or 0.0)
        pixels = scaling.values(pixels)
        metadata["scaling"] = scaling if dtype.kind != "f" else None
    is_placed = header["sform_code"] or header["qform_code"]
    return Decoded(
        pixels,
        axes,
        spacing=_spacing(header),
        spacing_unit=_unit(header),
        affine=header.get_best_affine().tolist() if is_placed else None,
        format="NIfTI",
        native=header,
        native_only=("the NIfTI header",),
        unkept=appended(file.read(4096)),  # Reading on also has gzip test its checksum.
        **metadata,
    )


def obstacle(picture: Decoded) -> str | None:
    if picture.samples > 1 and (picture.color, picture.dtype.name) != ("rgb", "uint8"):
        return "colour or transparency other than 8-bit RGB and RGBA"
    return "more than seven axes" if name_stack(picture.axes).count("Q") > 2 else None


def write(file: BinaryIO, picture: Decoded) -> None:
    stored, scaling = unscale(_in_order(picture), picture.scaling)
    header = picture.native.copy() if picture.native else _new_header(picture, stored.shape)
    header.set_data_dtype(stored.dtype)
    if header.get_data_shape() != stored.shape[::-1]:
        sizes = header["pixdim"].copy()
        header.set_data_shape(stored.shape[::-1])
        header["pixdim"] = sizes
    header.set_slope_inter(*((scaling.slope, scaling.intercept) if scaling else (1, 0)))
    _follow_pixels(header, picture)
    header.set_data_offset(0)  # nibabel then takes the least that holds the extensions
    header.write_to(file)
    file.write(bytes(header.get_data_offset() - file.tell()))
    file.write(np.ascontiguousarray(stored, header.get_data_dtype()).reshape(-1).view("u1").data)


def _in_order(picture: Decoded) -> np.ndarray:
    """The pixels with NIfTI's axes, in which time is the fourth even where there is no depth."""
    named = name_stack(picture.axes)
    pixels = picture.pixels.transpose(stack_order(picture.axes, "CTZ"))
    if picture.axes[-1] == "S":
        fields = np.dtype([(name, "u1") for name in "RGBA"[: picture.samples]])
        pixels = pixels if picture.samples == 1 else np.ascontiguousarray(pixels).view(fields)
        pixels = pixels[..., 0]
    outermost = max(("ZTC".find(letter) for letter in named), default=-1)
    absent = [-3 - at for at in range(outermost) if "ZTC"[at] not in named]
    return np.expand_dims(pixels, absent)


def _new_header(picture: Decoded, shape: tuple[int, ...]) -> Any:
    header = Nifti1Header() if max(shape) <= _NIFTI1_SIDE else Nifti2Header()
    header.set_data_shape(shape[::-1])
    if picture.spacing_unit in MICROMETRES:
        names = {unit: name for name, unit in _UNITS.items()}
        header.set_xyzt_units(names.get(picture.spacing_unit, "micron"))
    if picture.affine is not None:
        header.set_qform(np.array(picture.affine), "scanner")
        header.set_sform(np.array(picture.affine), "scanner")
    return header


def _follow_pixels(header: Any, picture: Decoded) -> None:
    """Give the header the picture's voxel size, and keep its place in space."""
    matrix, sizes = zoom_matrix(picture.zoom), header["pixdim"][1:4].astype(float)
    factor = conversion(picture.spacing_unit, _unit(header))
    for index, axis in enumerate("XYZ"):
        if picture.spacing and axis in picture.spacing and sizes[index]:
            matrix[index, index] = picture.spacing[axis] * factor / abs(sizes[index])
    if np.allclose(matrix, np.eye(4), rtol=0, atol=1e-6):
        return
    if header["sform_code"]:
        header.set_sform(header.get_sform() @ matrix, int(header["sform_code"]))
    if header["qform_code"]:
        header.set_qform(header.get_qform() @ matrix, int(header["qform_code"]))
    header["pixdim"][1:4] = sizes * matrix.diagonal()[:3]


def _spacing(header: Any) -> dict[str, float] | None:
    return positive_spacing(dict(zip("XYZ", header.get_zooms(), strict=False)))


def _unit(header: Any) -> str | None:
    return {1: "m", 2: "mm", 3: "µm"}.get(int(header["xyzt_units"]) % 8)
