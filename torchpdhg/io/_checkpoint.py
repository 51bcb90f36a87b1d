"""The checkpoint file: three .npy records end to end, for a JSON header, x and y.

x and y are those of the whole problem, so the file does not depend on how ranks shared it.
"""

import json
import math
import os
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.lib import format as npy

from torchpdhg._mapped import reserve
from torchpdhg.io._versions import too_new, version_in

_FORMAT, _VERSION = "torchpdhg checkpoint", 1
_LONGEST_HEADER = 2**28  # bytes; a longer first record is some other array, and is not read


def create_checkpoint(
    file: BinaryIO, header: dict[str, Any], shapes: list[tuple[int, ...]], dtype: Any
) -> None:
    """Write the header, and make room for arrays that are then filled through `map_checkpoint`."""
    text = json.dumps({"format": _FORMAT, "version": _VERSION, **header})
    aligned = text.ljust(-(-len(text) // npy.ARRAY_ALIGN) * npy.ARRAY_ALIGN)
    np.save(file, np.frombuffer(aligned.encode(), np.uint8), allow_pickle=False)
    for shape in shapes:
        record = {"descr": np.dtype(dtype).str, "fortran_order": False, "shape": shape}
        npy.write_array_header_1_0(file, record)
        file.seek(math.prod(shape) * np.dtype(dtype).itemsize, os.SEEK_CUR)
    reserve(file, file.tell(), "the checkpoint")


def map_checkpoint(path: Path, mode: Any = "r") -> tuple[dict[str, Any], np.ndarray, np.ndarray]:
    """Return the header, and x and y as memory maps."""
    with path.open("rb" if mode == "r" else "r+b") as file:
        try:
            text = _map_next(file, "r")
            header = json.loads(text.tobytes()) if text.nbytes < _LONGEST_HEADER else {}
        except ValueError:
            header = {}
        if (version := version_in(header, _FORMAT)) is None:
            raise ValueError(f"{path} exists and is not a checkpoint; choose another name")
        if version > _VERSION:
            raise too_new(path, version, _VERSION)
        try:
            return header, _map_next(file, mode), _map_next(file, mode)
        except ValueError as error:
            raise damaged(path) from error


def damaged(path: Path) -> ValueError:
    return ValueError(f"the checkpoint {path} is damaged; delete it to start over")


def _map_next(file: BinaryIO, mode: Any) -> np.ndarray:
    npy.read_magic(file)
    shape, _, dtype = npy.read_array_header_1_0(file)
    start, size = file.tell(), math.prod(shape) * dtype.itemsize
    if dtype.kind not in "uf" or start + size > os.fstat(file.fileno()).st_size:
        raise ValueError("not a whole array of numbers")
    array = np.memmap(file, dtype, mode, start, shape)
    file.seek(start + size)
    return array
