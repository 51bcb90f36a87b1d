"""The orthonormal cosine transform over all axes at once, by one real FFT of the same size.

After Makhoul: along an axis of length N, let v hold the even samples and then the odd ones in
reverse, V be its Fourier transform, and w = exp(−iπk/2N). Up to their scale, the cosines X are

    X(k) = (w·V(k) + w̄·V(−k))/2        and        V(k) = w̄·(X(k) − i·X(N − k)),  with X(N) = 0.
"""

from functools import lru_cache, reduce
from itertools import product
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpdhg._images.restoration.cuda.kronecker import (
    Kronecker,
    count_programs,
    planes_of,
    tile_of,
)
from torchpdhg._tensors import NUMPY_DTYPES, Shape
from torchpdhg._tracing.symbols import add, where
from torchpdhg._triton.arrays import Array
from torchpdhg._triton.kernel import kernel, upload
from torchpdhg._triton.tile import Tile
from torchpdhg._triton.values import Value
from torchpdhg.operators._cosine import even_then_odd, twiddles


class _Complex(NamedTuple):
    real: Any
    imag: Any

    def times(self, other: "_Complex") -> "_Complex":
        (a, b), (c, d) = self, other
        return _Complex(a * c - b * d, a * d + b * c)


class _Plan(NamedTuple):
    reorder: Kronecker
    restore: Kronecker
    forward: tuple[Tensor, ...]  # w and its scale along each axis, as pairs of real numbers
    inverse: tuple[Tensor, ...]


def analyse(x: Tensor, dims: int) -> Tensor:
    plan = _plan(tuple(x.shape[-dims:]), x.dtype, x.device)
    spectrum = torch.fft.rfftn(plan.reorder(x), dim=tuple(range(-dims, 0)))
    pairs = planes_of(torch.view_as_real(spectrum).flatten(-2), dims)
    cosines = x.new_empty((len(pairs), *x.shape[-dims:]))
    _to_cosines(count_programs(cosines.shape), x.dtype, plan.forward, pairs, cosines)
    return cosines.view(x.shape)


def synthesise(X: Tensor, dims: int) -> Tensor:
    size, cosines = tuple(X.shape[-dims:]), planes_of(X, dims)
    plan, half = _plan(size, X.dtype, X.device), (*cosines.shape[:-1], size[-1] // 2 + 1)
    pairs = X.new_empty((*half, 2))
    _from_cosines(count_programs(half), X.dtype, plan.inverse, cosines, pairs.flatten(-2))
    v = torch.fft.irfftn(torch.view_as_complex(pairs), size, norm="forward")
    return plan.restore(v).view(X.shape)


@lru_cache(maxsize=4)
def _plan(size: Shape, dtype: torch.dtype, device: torch.device) -> _Plan:
    from scipy import sparse

    reorder = Kronecker([sparse.identity(n, format="csr")[even_then_odd(n)] for n in size])
    forward = [twiddles(n) for n in size]
    tables = [*forward, *(1 / (len(w) * w) for w in forward)]
    pairs = upload(device, *(w.view(float).astype(NUMPY_DTYPES[dtype]) for w in tables))
    return _Plan(
        reorder, reorder.transposed(), tuple(pairs[: len(size)]), tuple(pairs[len(size) :])
    )


def _factors(tile: Tile, tables: tuple[Array, ...]) -> list[_Complex]:
    return [
        _Complex(*(table.load([2 * k + part], 2 * k < table.shape[0]) for part in (0, 1)))
        for table, k in zip(tables, tile.index[1:], strict=True)
    ]


@kernel
def _to_cosines(program: Value, tables: tuple[Array, ...], pairs: Array, cosines: Array) -> None:
    tile = tile_of(program, cosines.shape)
    (plane, *frequencies, last), (_, *lengths, width) = tile.index, cosines.shape
    *factors, last_factor = _factors(tile, tables)
    # Only half of the last axis is stored. The rest is the conjugate at the opposite frequency.
    is_mirrored, terms = 2 * last > width, []
    column = 2 * where(is_mirrored, width - last, last)
    for signs in product((1, -1), repeat=len(frequencies)):
        index, factor = [plane], last_factor
        for sign, k, length, w in zip(signs, frequencies, lengths, factors, strict=True):
            opposite = where(k > 0, length - k, k)
            stored, mirrored = (k, opposite) if sign > 0 else (opposite, k)
            index.append(where(is_mirrored, mirrored, stored))
            factor = factor.times(_Complex(w.real / 2, sign * w.imag / 2))
        real, imag = (pairs.load([*index, column + part], tile.inside()) for part in (0, 1))
        terms.append(factor.times(_Complex(real, where(is_mirrored, -imag, imag))).real)
    cosines.store(tile.index, tile.inside(), add(terms))


@kernel
def _from_cosines(program: Value, tables: tuple[Array, ...], cosines: Array, pairs: Array) -> None:
    tile = tile_of(program, [*pairs.shape[:-1], pairs.shape[-1] // 2])

    def combined(index: list[Any], exists: Value) -> _Complex:
        """Return X(k) − i·X(N − k) along each axis after those that `index` has fixed."""
        if (axis := len(index)) == len(tile.index):
            return _Complex(cosines.load(index, exists), 0.0)
        k = tile.index[axis]
        near = combined([*index, k], exists)
        far = combined([*index, cosines.shape[axis] - k], exists & (k > 0))
        return _Complex(near.real + far.imag, near.imag - far.real)

    found = reduce(_Complex.times, _factors(tile, tables), combined(tile.index[:1], tile.inside()))
    for part, value in enumerate(found):
        pairs.store([*tile.index[:-1], 2 * tile.index[-1] + part], tile.inside(), value)
