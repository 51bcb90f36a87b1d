"""Access to memory-mapped arrays that leaves none of their pages resident.

A page of a mapped file counts as the process's memory from when it is touched until it is dropped.
These functions touch one short span of the file at a time, and work on ordinary arrays too.
"""

import errno
import mmap
import os
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

SPAN = 2**20  # bytes resident at once; a shorter span takes more system calls


def transfer(target: np.ndarray, source: np.ndarray) -> None:
    """Copy `source` into `target`, converting its type."""
    mapped = [array for array in (target, source) if _mapping(array)]
    widest = max(mapped, key=lambda array: _extents(array).sum(), default=None)
    if widest is not None and _extents(widest).sum() > SPAN:
        axis = int(_extents(widest).argmax())
        thickness = max(SPAN // 2 // abs(widest.strides[axis]), 1)
        for start in range(0, widest.shape[axis], thickness):
            piece = (slice(None),) * axis + (slice(start, start + thickness),)
            transfer(target[piece], source[piece])
        return
    target[...] = source
    for array in mapped:
        _drop_pages(array)


def fetch(source: np.ndarray, dtype: Any = None) -> np.ndarray:
    """Return a contiguous copy, in native byte order."""
    result = np.empty(source.shape, dtype or source.dtype.newbyteorder("="))
    transfer(result, source)
    return result


def take(source: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """Return `source.flat[indices]`, for a flat array of indices."""
    position = np.unravel_index(indices, source.shape)
    if not _mapping(source):
        return source[position]
    spans = np.dot(source.strides, position) // SPAN
    order, values = np.argsort(spans), np.empty(len(indices), source.dtype)
    for group in np.split(order, np.flatnonzero(np.diff(spans[order])) + 1):
        values[group] = source[tuple(axis[group] for axis in position)]
        _drop_pages(source)
    return values


def reserve(file: BinaryIO, size: int, purpose: str) -> None:
    """Claim a file's disk space now: a full disk would kill a process that writes to its map."""
    file.flush()
    try:
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(file.fileno(), 0, size)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.EOPNOTSUPP):
            raise OSError(
                f"no room for {purpose}, {size / 1e9:.2f} GB: {error.strerror}"
            ) from error
    file.truncate(size)


def is_mapped(array: np.ndarray) -> bool:
    return _mapping(array) is not None


def same_file(first: np.ndarray, second: np.ndarray) -> bool:
    """Say whether two arrays map one file, under any of its names."""
    one, other = (getattr(_memmap(array), "filename", None) for array in (first, second))
    try:
        return bool(one and other) and Path(str(one)).samefile(str(other))
    except OSError:
        return one == other


def flush(array: np.ndarray) -> None:
    if mapping := _mapping(array):
        mapping.flush()


def _extents(array: np.ndarray) -> np.ndarray:
    return np.abs(array.strides) * np.maximum(np.array(array.shape) - 1, 0)


def _mapping(array: Any) -> mmap.mmap | None:
    """Find the shared map under an array. Dropping pages of a private one would lose changes."""
    memmap: Any = _memmap(array)
    return None if memmap is None or memmap.mode == "c" else memmap.base


def _memmap(array: Any) -> np.memmap | None:
    while isinstance(array, np.ndarray):
        if isinstance(array, np.memmap) and isinstance(array.base, mmap.mmap):
            return array
        array = array.base
    return None


def _drop_pages(array: np.ndarray) -> None:
    if (mapping := _mapping(array)) and hasattr(mmap, "MADV_DONTNEED"):
        mapping.madvise(mmap.MADV_DONTNEED)
