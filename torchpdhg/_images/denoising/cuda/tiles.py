"""What the kernels share: which pixels a program owns, and differences across them.

x is a contiguous array of shape (samples, channels, depth, height, width), and y has an axis of
directions after the channels. A picture has a depth of one, and no direction across slices. A
program owns one tile of one slice, in all channels of one sample. Every offset has 64 bits.
"""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import triton
import triton.language as tl

# The axes. Direction k of y belongs to axis k in a volume, and to axis k + 1 in a picture.
SLICES, ROWS, COLUMNS = tl.constexpr(0), tl.constexpr(1), tl.constexpr(2)
TILE_HEIGHT, TILE_WIDTH = tl.constexpr(8), tl.constexpr(64)


class Sample(NamedTuple):
    """One row of the float64 table that lists the samples to work on."""

    number: Any  # its place in the batch
    tau: Any
    sigma: Any
    age: Any
    lam: Any
    weight: Any
    lowest: Any  # of its data
    highest: Any


_SAMPLE_FIELDS = tl.constexpr(len(Sample._fields))


class Pixels(NamedTuple):
    """The pixels of one channel; all but `size` have an entry for each axis."""

    size: Any
    lengths: Any
    strides: Any
    inverse_spacing: Any


class Tile(NamedTuple):
    """Some pixels of a grid. Loads give zero where `inside` is false."""

    at: Any  # offsets from the start of a channel
    inside: Any
    ahead: Any  # for each axis, whether the pixel is inside and has a next one


def kernel(function: Callable[..., None]) -> Any:
    """Compile for the types and constants alone, not for sizes or alignments.

    So a new image size builds nothing, and the code that passed the check is the code that runs.
    """
    parameters = inspect.signature(function).parameters.values()
    variables = [p.name for p in parameters if p.annotation is not tl.constexpr]
    return triton.jit(function, do_not_specialize=variables)


def count_tiles(depth: int, height: int, width: int) -> int:
    return depth * triton.cdiv(height, TILE_HEIGHT.value) * triton.cdiv(width, TILE_WIDTH.value)


@triton.jit
def read_grid(
    depth: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    inverse_spacing: tl.tensor,
    REAL: tl.constexpr,
) -> Pixels:
    depth, height, width = depth.to(tl.int64), height.to(tl.int64), width.to(tl.int64)
    return Pixels(
        depth * height * width,
        (depth, height, width),
        (height * width, width, tl.full((), 1, tl.int64)),
        (
            tl.load(inverse_spacing).to(REAL),
            tl.load(inverse_spacing + 1).to(REAL),
            tl.load(inverse_spacing + 2).to(REAL),
        ),
    )


@triton.jit
def read_sample(table: tl.tensor, slot: tl.tensor, REAL: tl.constexpr) -> Sample:
    row = table + slot * _SAMPLE_FIELDS
    return Sample(
        tl.load(row).to(tl.int64),
        tl.load(row + 1).to(REAL),
        tl.load(row + 2).to(REAL),
        tl.load(row + 3).to(REAL),
        tl.load(row + 4).to(REAL),
        tl.load(row + 5).to(REAL),
        tl.load(row + 6).to(REAL),
        tl.load(row + 7).to(REAL),
    )


@triton.jit
def locate(grid: Pixels) -> tl.tuple:
    """Return this program's row in the table of samples, its tile, and its pixels' coordinates.

    Programs are numbered along the launch grid's first axis, the only one that may pass 65,535.
    """
    depth, height, width = grid.lengths
    # Counts of tiles fit in 32 bits, as that of programs does, and are then far cheaper to divide.
    across = ((width + (TILE_WIDTH - 1)) // TILE_WIDTH).to(tl.int32)
    down = ((height + (TILE_HEIGHT - 1)) // TILE_HEIGHT).to(tl.int32)
    strip = tl.program_id(0) // across
    sheet = strip // down
    slot, layer = sheet // depth.to(tl.int32), (sheet % depth.to(tl.int32)).to(tl.int64)
    row = (strip % down).to(tl.int64) * TILE_HEIGHT + tl.arange(0, TILE_HEIGHT)[:, None]
    column = (tl.program_id(0) % across).to(tl.int64) * TILE_WIDTH
    column = column + tl.arange(0, TILE_WIDTH)[None, :]
    inside = (row < height) & (column < width)
    ahead = (
        inside & (layer < depth - 1),
        inside & (row < height - 1),
        inside & (column < width - 1),
    )
    tile = Tile((layer * height + row) * width + column, inside, ahead)
    return slot.to(tl.int64), tile, (layer, row, column)


@triton.jit
def step_back(tile: Tile, grid: Pixels, position: tl.tuple, AXIS: tl.constexpr) -> Tile:
    """Return the pixels that come before the tile's along an axis."""
    inside = tile.inside & (position[AXIS] > 0)
    ahead = (
        inside if AXIS == SLICES else inside & tile.ahead[SLICES],
        inside if AXIS == ROWS else inside & tile.ahead[ROWS],
        inside if AXIS == COLUMNS else inside & tile.ahead[COLUMNS],
    )
    return Tile(tile.at - grid.strides[AXIS], inside, ahead)


@triton.jit
def read_edge(
    x: tl.tensor, y: tl.tensor, tile: Tile, grid: Pixels, AXIS: tl.constexpr, DIMS: tl.constexpr
) -> tl.tuple:
    """Return one component of Dx and of y, in the precision of the grid."""
    scale = grid.inverse_spacing[AXIS]
    here = tl.load(x + tile.at, tile.inside, 0.0)
    following = tl.load(x + grid.strides[AXIS] + tile.at, tile.ahead[AXIS], here)
    dual = tl.load(y + (AXIS + DIMS - 3) * grid.size + tile.at, tile.inside, 0.0)
    return scale * (following.to(scale.dtype) - here.to(scale.dtype)), dual.to(scale.dtype)
