"""A sparse matrix along each axis of an image, in one launch.

Padding, cropping, separable filters and decimation are all of this kind. So are their adjoints,
which gather as they do, and need no atomic additions.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchpdhg._tensors import NUMPY_DTYPES, Shape
from torchpdhg._triton.arrays import Array
from torchpdhg._triton.control import Variable, span
from torchpdhg._triton.kernel import kernel, upload, with_rows
from torchpdhg._triton.tile import LINE, SHEET, Tile, count_tiles
from torchpdhg._triton.values import Value, constant


class _Rows(NamedTuple):
    """A matrix in the CSR format."""

    starts: Any
    columns: Any
    values: Any


class Kronecker:
    """Takes a SciPy CSR matrix, or None for the identity, for each of the last axes."""

    def __init__(self, matrices: Sequence[Any]) -> None:
        self._matrices, self._uploaded = matrices, dict[Any, tuple[_Rows | None, ...]]()

    def transposed(self) -> "Kronecker":
        return Kronecker([None if M is None else M.T.tocsr() for M in self._matrices])

    def __call__(self, x: Tensor) -> Tensor:
        dims = len(self._matrices)
        pairs = zip(self._matrices, x.shape[-dims:], strict=True)
        size = [length if M is None else M.shape[0] for M, length in pairs]
        source = planes_of(x, dims)
        target = source.new_empty((len(source), *size))
        _multiply(count_programs(target.shape), x.dtype, self._rows(x), source, target)
        return target.view(*x.shape[:-dims], *size)

    def _rows(self, x: Tensor) -> tuple[_Rows | None, ...]:
        def uploaded(M: Any) -> _Rows:
            indices = (part.astype(np.int64) for part in (M.indptr, M.indices))
            return _Rows(*upload(x.device, *indices, M.data.astype(NUMPY_DTYPES[x.dtype])))

        if (key := (x.dtype, x.device)) not in self._uploaded:
            self._uploaded[key] = tuple(None if M is None else uploaded(M) for M in self._matrices)
        return self._uploaded[key]


def planes_of(x: Tensor, dims: int) -> Tensor:
    return with_rows(x.reshape(-1, *x.shape[-dims:]))


def count_programs(shape: Shape) -> int:
    return count_tiles(shape, SHEET if len(shape) > 2 else LINE)


def tile_of(program: Value, shape: Sequence[Any]) -> Tile:
    return Tile(program, shape, SHEET if len(shape) > 2 else LINE)


@kernel
def _multiply(
    program: Value, matrices: tuple[_Rows | None, ...], source: Array, target: Array
) -> None:
    tile = tile_of(program, target.shape)
    total = Variable(constant(0, target.dtype).broadcast(tile.shape))

    def gather(index: list[Any], gain: Any, exists: Value) -> None:
        """Go through the entries of the next axis's matrix, with the earlier ones' fixed."""
        if (axis := len(index)) == len(tile.index):
            total.value += gain * source.load(index, exists)
            return
        row, rows = tile.index[axis], matrices[axis - 1]
        if rows is None:
            gather([*index, row], gain, exists)
            return
        start, stop = (rows.starts.load([row + k], row < target.shape[axis]) for k in (0, 1))
        for k in span((stop - start).reduce("max")):
            entry = [start + k], start + k < stop
            column, value = rows.columns.load(*entry), rows.values.load(*entry)
            gather([*index, column], gain * value, exists & entry[1])

    gather(tile.index[:1], 1, tile.inside())
    target.store(tile.index, tile.inside(), total.value)
