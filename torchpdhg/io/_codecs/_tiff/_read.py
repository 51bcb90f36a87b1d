"""Finding the images in a TIFF file and decoding them."""

import itertools
import math
import struct
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, BinaryIO

import numpy as np
import tifffile

from torchpdhg._mapped import is_mapped
from torchpdhg.io._codecs._orientation import upright
from torchpdhg.io._codecs._tiff._geo import NODATA_TAG
from torchpdhg.io._codecs._tiff._map import NotMappable, map_pages
from torchpdhg.io._codecs._tiff._page import interpret, resolution_of
from torchpdhg.io._codecs._tiff._storage import layout
from torchpdhg.io._codecs._tiff._voxels import imagej_voxel_size, ome_voxel_sizes
from torchpdhg.io._decoded import Decoded, join_parts
from torchpdhg.io._limits import ImageFileError, check_size, truncated


@dataclass(frozen=True)
class _Stack:
    """Pages that form one array, with the shape and axes that stand before a page's own."""

    page: Any
    pages: list[Any]
    shape: tuple[int, ...]
    axes: str
    series: Any = None


def read(file: BinaryIO, max_pixels: int | None) -> Decoded:
    return _read(file, max_pixels, _load)


def map_pixels(file: BinaryIO, mode: Any) -> Decoded | None:
    try:
        picture = _read(file, None, lambda stack: map_pages(file, mode, stack.pages, stack.shape))
    except NotMappable:
        return None
    return picture if len(picture.parts) == 1 and is_mapped(picture.pixels) else None


def _read(file: BinaryIO, max_pixels: int | None, load: Callable[[_Stack], np.ndarray]) -> Decoded:
    # Each file stands alone: tifffile would otherwise gather a data set from its neighbours.
    with tifffile.TiffFile(file, _multifile=False, is_mmstack=False, is_ndtiff=False) as tiff:
        _check_page_chain(tiff)
        _check_sizes([_Stack(tiff.pages.first, [], (), "")], max_pixels)
        dialect, stacks = _find_stacks(tiff)
        _check_sizes(stacks, max_pixels)
        for stack in stacks:
            _check_complete(stack, tiff.filehandle.size)
        description, voxel_sizes = _describe(tiff, dialect, stacks)
        parts = [
            _as_picture(load(stack), stack, dialect, voxel_size)
            for stack, voxel_size in zip(stacks, voxel_sizes, strict=True)
        ]
        return _annotate(parts, tiff, dialect, description)


def _check_page_chain(tiff: Any) -> None:
    """Where the list of pages breaks off, tifffile only logs it and returns the pages before."""
    if len(tiff.pages) == 0:
        raise truncated("it has no page")
    if tiff.is_scanimage:  # its pages are found by arithmetic, not by following the chain
        return
    tiff.filehandle.seek(tiff.pages.next_page_offset)
    link = tiff.filehandle.read(tiff.tiff.offsetsize)
    if len(link) < tiff.tiff.offsetsize or struct.unpack(tiff.tiff.offsetformat, link)[0]:
        raise truncated(f"what follows page {len(tiff.pages)} is missing")


def _check_sizes(stacks: list[_Stack], max_pixels: int | None) -> None:
    pixels = sum(math.prod(stack.shape) * math.prod(stack.page.shaped[1:4]) for stack in stacks)
    check_size(pixels, max_pixels, max(stack.page.samplesperpixel for stack in stacks))


def _check_complete(stack: _Stack, file_size: int) -> None:
    for page in stack.pages:
        if page is None:
            raise truncated("its description lists planes that are not there")
        if not page.dataoffsets or len(page.dataoffsets) != len(page.databytecounts):
            raise truncated("a page does not say where its pixels are")
        end = max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True)))
        if end > file_size:
            raise truncated(f"at least {end - file_size:,} bytes of pixels are missing")


def _find_stacks(tiff: Any) -> tuple[str, list[_Stack]]:
    """The dialect of the file, and its images in order."""
    if tiff.is_dng:
        raise ImageFileError("it is a camera raw file; develop it to TIFF first")
    all_series = tiff.series
    dialect = all_series[0].kind
    stacks = [_stack_of_series(series) for series in all_series]
    # A stack that was saved one slice at a time is many series of one page.
    kinds = {_likeness(stack.page) if stack and not stack.shape else None for stack in stacks}
    sliced = len(stacks) > 1 and len(kinds) == 1 and None not in kinds
    if dialect in ("generic", "uniform") or None in stacks or (sliced and dialect == "shaped"):
        return "plain", _stacks_of_pages(tiff)
    return dialect, [stack for stack in stacks if stack]


def _stack_of_series(series: Any) -> _Stack | None:
    """None if the description does not fit the pages, as when an editor has left it stale."""
    page = series.keyframe
    count = math.prod(series.shape) // max(page.size, 1)
    contiguous = series.dataoffset is not None
    if not contiguous and series.kind != "ome" and count > len(page.parent.pages):
        return None
    lone_sample = series.axes[-1] == "S" and series.shape[-1] == 1
    for length in reversed(range(len(series.shape) - lone_sample - len(page.shape) + 1)):
        if math.prod(series.shape[:length]) == count:
            axes = "".join("Q" if axis in "YXS" else axis for axis in series.axes[:length])
            pages = [page] if contiguous else list(series)
            return _Stack(page, pages, tuple(series.shape[:length]), axes, series)
    return None


def _stacks_of_pages(tiff: Any) -> list[_Stack]:
    """Join only neighbours that are alike; tifffile's own grouping would reorder the pages."""
    pages = [page.aspage() for page in tiff.pages]
    pages = [page for page in pages if not page.is_reduced]
    if not pages:
        raise ImageFileError("its pages are only previews, as in a camera raw file; develop it")
    first = pages[0]
    # ImageJ gives a very large stack one page, and lets the other slices follow its pixels.
    # An editor that saved one slice with the old description puts nothing after them.
    planes = (tiff.imagej_metadata or {}).get("images", 1)
    if planes > len(pages) == 1 and first.is_final and first.offset < first.dataoffsets[0]:
        surplus = tiff.filehandle.size - first.dataoffsets[0] - first.nbytes
        if surplus > 1:
            raise truncated(f"ImageJ saved {planes} planes")
    groups = [list(group) for _, group in itertools.groupby(pages, _likeness)]
    return [
        _Stack(group[0], group, (len(group),), "I")
        if len(group) > 1
        else _Stack(group[0], group, (), "")
        for group in groups
    ]


def _likeness(page: Any) -> tuple:
    return (
        page.shaped,
        page.dtype,
        page.bitspersample,
        page.photometric,
        page.extrasamples,
        None if page.colormap is None else page.colormap.tobytes(),
        page.iccprofile,
        page.tags.valueof("Orientation", 1),
        resolution_of(page),
        page.tags.valueof(NODATA_TAG),
    )


def _describe(tiff: Any, dialect: str, stacks: list[_Stack]) -> tuple[Any, list[dict[str, Any]]]:
    """The description to write back, if any, and each stack's voxel size."""
    first = stacks[0]
    unknown: list[dict[str, Any]] = [{}] * len(stacks)
    if dialect == "ome":
        sizes = ome_voxel_sizes(tiff.ome_metadata)
        return (tiff.ome_metadata, sizes) if len(sizes) == len(stacks) else (None, unknown)
    if dialect in ("imagej", "shaped"):
        fields = [tiff.imagej_metadata] if dialect == "imagej" else tiff.shaped_metadata
        if len(fields) == len(stacks):
            sizes = [
                imagej_voxel_size(own, resolution_of(stack.page)[0], stack.axes)
                for own, stack in zip(fields, stacks, strict=True)
            ]
            return first.page.description if dialect == "imagej" else fields, sizes
    if dialect == "plain" and not (tiff.is_ome or tiff.is_imagej or tiff.is_shaped):
        return first.page.description, unknown
    return None, unknown


def _load(stack: _Stack) -> np.ndarray:
    if stack.series is not None:
        return stack.series.asarray()
    stored = np.empty((len(stack.pages), *stack.page.shape), stack.page.dtype)
    for plane, each in zip(stored, stack.pages, strict=True):
        plane[...] = each.asarray()
    return stored


def _as_picture(
    stored: np.ndarray, stack: _Stack, dialect: str, voxel_size: dict[str, Any]
) -> Decoded:
    page = stack.page
    stored = stored.view(stored.dtype.str)  # tifffile's uint64 is an alias that torch rejects
    if dialect == "shaped" and _overrules_pages(stack.series.axes, page):
        picture = _as_described(stored.reshape(stack.series.shape), stack.series.axes, page)
    else:
        picture = _as_paged(stored, stack, dialect)
    picture = replace(picture, **voxel_size)
    if picture.spacing and not picture.resolution and dialect != "ome":
        picture = replace(picture, resolution=(1.0, 1.0))  # it is where x and y are stored
    return upright(picture, page.tags.valueof("Orientation", 1))


def _as_paged(stored: np.ndarray, stack: _Stack, dialect: str) -> Decoded:
    planar, depth, height, width, interleaved = stack.page.shaped
    stored = stored.reshape(-1, planar, depth, height, width, interleaved)
    shape, axes = stack.shape, stack.axes
    if depth > 1:
        shape, axes = (*shape, depth), axes + "Z"
    samples = np.moveaxis(stored, 1, -1).reshape(*shape, height, width, planar * interleaved)
    return interpret(samples, axes, stack.page, dialect)


def _overrules_pages(axes: str, page: Any) -> bool:
    """Whether the axes that the author named say more than the pages do.

    tifffile cuts any array into pages along its last two axes, and stores an axis of length 3 or 4
    as RGB(A), even if it is called Z.
    """
    if "S" in axes or axes.count("Y") != 1 or axes.count("X") != 1:
        return False
    if page.samplesperpixel == 1:
        return not axes.endswith("YX")
    return not (axes.endswith("YXC") or (axes.endswith("CYX") and page.shaped[0] == 3))


def _as_described(stored: np.ndarray, axes: str, page: Any) -> Decoded:
    stack_axes = axes.replace("Y", "").replace("X", "")
    plane_at = (axes.index("Y"), axes.index("X"))
    samples = np.moveaxis(stored, plane_at, (-2, -1))[..., None]
    picture = interpret(samples, stack_axes, page, "shaped")
    return replace(picture, native=replace(picture.native, plane_at=plane_at))


def _annotate(parts: list[Decoded], tiff: Any, dialect: str, description: Any) -> Decoded:
    """Put on the first part what concerns the whole file."""
    first = parts[0]
    unkept, native_only = list(first.unkept), list(first.native_only)
    names = {"imagej": "the ImageJ metadata", "ome": "the OME metadata"}
    if description and dialect != "shaped":
        native_only.append(names.get(dialect, "the description"))
    if tiff.is_ome and not (dialect == "ome" and description):
        unkept.append("OME metadata that describes other files too")
    if dialect not in ("plain", "shaped", *names):
        unkept.append(f"the instrument's own metadata ({dialect})")
    if dialect == "plain":
        has_previews = any(page.aspage().is_reduced for page in tiff.pages)
    else:
        has_previews = any(len(series.levels) > 1 for series in tiff.series)
    if has_previews or tiff.pages.first.subifds:
        unkept.append("the previews")
    storage = replace(first.native, dialect=dialect, description=description, layout=layout(parts))
    first = replace(first, native=storage, unkept=tuple(unkept), native_only=tuple(native_only))
    return join_parts([first, *parts[1:]])
