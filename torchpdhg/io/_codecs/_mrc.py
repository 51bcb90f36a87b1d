"""MRC and CCP4 maps, through mrcfile. The voxels stay in the file's own order."""

import math
from typing import Any, BinaryIO

import numpy as np
from mrcfile import utils
from mrcfile.mrcinterpreter import MrcInterpreter

from torchpdhg.io._codecs._appended import appended
from torchpdhg.io._decoded import Decoded
from torchpdhg.io._geometry import conversion, positive_spacing
from torchpdhg.io._limits import ImageFileError, check_size, truncated

_IMOD_AT, _IMOD_STAMP, _IMOD_SIGNED = 38, 1146047817, 1  # among the header's 32-bit words
_MODES = (0, 1, 2, 6, 12)


class _Stream(MrcInterpreter):
    """mrcfile opens only paths; a subclass is its way to other streams."""

    def __init__(self, file: BinaryIO | None = None, header_only: bool = False) -> None:
        super().__init__(permissive=True)  # Old files lack the signature and the byte order.
        if file is None:
            self._create_default_attributes()
        else:
            file.seek(0)
            self._iostream, self._read_only = file, True
            self._read(header_only)


def read(file: BinaryIO, max_pixels: int | None) -> Decoded:
    header = _Stream(file, header_only=True).header
    if header.mode not in _MODES:
        raise ImageFileError(
            f"its mode is {header.mode}, not plain real numbers; convert it with IMOD's newstack"
        )
    check_size(math.prod(int(header[side]) for side in ("nx", "ny", "nz")), max_pixels)
    mrc = _Stream(file)
    if mrc.data is None:
        raise truncated("voxels are missing")
    pixels = mrc.data.astype(mrc.data.dtype.newbyteorder("="))  # mrcfile's is read-only
    if header.mode == 0 and _has_unsigned_bytes(header):
        pixels = pixels.view(np.uint8)
    cell = {axis: (header.cella[name], header["m" + name]) for axis, name in _names(header).items()}
    spacing = positive_spacing({axis: size / max(n, 1) for axis, (size, n) in cell.items()})
    return Decoded(
        pixels,
        "QZYX"[-pixels.ndim :],  # Even in an image stack, as which many tomograms are marked.
        spacing=spacing,
        spacing_unit="Å" if spacing else None,
        format="MRC",
        native=(header, mrc.extended_header.tobytes()),
        native_only=("the MRC header",),
        unkept=appended(file.read(4096)),  # Reading on also has gzip test its checksum.
    )


def obstacle(picture: Decoded) -> str | None:
    stack = picture.axes[: picture.axes.rindex("Y")]
    return f"the axes {picture.axes}" if len(stack) > 2 or "Z" in stack[:-1] else None


def write(file: BinaryIO, picture: Decoded) -> None:
    source, extended = picture.native or (None, b"")
    pixels = picture.pixels[..., 0] if picture.axes[-1] == "S" else picture.pixels
    mrc = _Stream()
    mrc.set_data(
        np.ascontiguousarray(pixels)
    )  # Bytes become 16 bits, as the standard has no uint8.
    header, data = mrc.header, mrc.data
    if source is not None:
        fresh, header = header, source.copy()
        for field in ("nx", "ny", "nz", "mode", "dmin", "dmax", "dmean", "rms"):
            header[field] = fresh[field]
        if pixels.dtype == np.uint8 and _has_unsigned_bytes(header):
            header.mode, data = 0, pixels
        header.map, header.machst = fresh.map, utils.machine_stamp_from_byte_order(_order(header))
    _follow_pixels(header, picture, is_new=source is None)
    file.write(header.tobytes() + extended)
    stored = np.ascontiguousarray(data, data.dtype.newbyteorder(_order(header)))
    file.write(stored.reshape(-1).view(np.uint8).data)


def _follow_pixels(header: Any, picture: Decoded, is_new: bool) -> None:
    """Give the header the picture's voxel size, and keep its place in space."""
    names = _names(header)
    for axis, zoom, start in zip("YX", picture.zoom, ("nystart", "nxstart"), strict=True):
        if zoom != 1 and not is_new:
            name = names[axis]
            size = header.cella[name] / max(header["m" + name], 1)
            header["m" + name] = round(header["m" + name] * zoom)
            header[start] = round(header[start] * zoom)
            if header.origin[name]:  # Otherwise the start places it, which a new origin would undo.
                header.origin[name] += size * (1 / zoom - 1) / 2
    for axis, size in (picture.spacing or {}).items():
        name = names[axis]
        length = size * conversion(picture.spacing_unit, "Å") * max(header["m" + name], 1)
        if not math.isclose(length, header.cella[name], rel_tol=1e-6):
            header.cella[name] = length


def _names(header: Any) -> dict[str, str]:
    """The axis of the unit cell along which columns, rows and sections run."""
    order = [int(header[field]) for field in ("mapc", "mapr", "maps")]
    order = order if sorted(order) == [1, 2, 3] else [1, 2, 3]
    return {axis: "xyz"[index - 1] for axis, index in zip("XYZ", order, strict=True)}


def _order(header: Any) -> Any:
    return header.mode.dtype.byteorder


def _has_unsigned_bytes(header: Any) -> bool:
    """IMOD's bytes are unsigned unless a flag says otherwise; the standard's are signed."""
    stamp, flags = np.frombuffer(header.tobytes(), header.mode.dtype)[_IMOD_AT : _IMOD_AT + 2]
    return stamp == _IMOD_STAMP and not flags & _IMOD_SIGNED
