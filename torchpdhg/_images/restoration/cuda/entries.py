"""The kernels that treat each entry alone: a data block's ascent and sums, and a filter's end."""

from typing import Any

import numpy as np
from torch import Tensor

from torchpdhg._images.kernels.arguments import DataTerm, StepSizes
from torchpdhg._images.kernels.sums import add_entries
from torchpdhg._images.kernels.update import relaxed
from torchpdhg._images.tiles.commits import Blend, Commit, Copies, commit
from torchpdhg._images.tiles.sums import Totals
from torchpdhg._triton.arrays import Array
from torchpdhg._triton.kernel import kernel
from torchpdhg._triton.tile import LINE, Tile, count_tiles
from torchpdhg._triton.values import Value, constant
from torchpdhg.operators import LinearOperator


def count_programs(samples: Any, array: Any) -> int:
    """Each program takes a run of one row of one of the listed samples."""
    return count_tiles((len(samples), *array.shape[1:]), LINE)


def strided_product(K: LinearOperator, image: Tensor, samples: int) -> Tensor:
    """Return Kx, which is often a cropped or transposed view, as the kernels take it uncopied."""
    height, width = (1, 1, *K.out_shape)[-2:]
    return K.apply(image).reshape(samples, -1, height, width, 1)


class _Entries:
    def __init__(self, program: Value, samples: Array, like: Array) -> None:
        self.tile = Tile(program, (samples.shape[0], *like.shape[1:]), LINE)
        self.sample = samples[self.tile.index[0]]
        self.place = (self.sample, *self.tile.index[1:]), self.tile.inside()

    def read(self, array: Array) -> Value:
        return array.load(*self.place)

    def read_strided(self, array: Array) -> Value:
        """Read from what `strided_product` has returned."""
        (sample, entry), inside = self.place
        index: list[Value] = []
        for length in array.shape[-2:1:-1]:
            entry, index = entry // length, [entry % length, *index]
        return array.load([sample, entry, *index, 0], inside)

    def data(self, term: DataTerm, dtype: Any) -> tuple[Value, Value]:
        """Return the data and its weight."""
        weight = constant(term.weight.scale[self.sample], dtype)
        if term.weight.map is not None:
            weight *= self.read(term.weight.map).to(dtype)
        return self.read(term.data), weight.broadcast(self.tile.shape)


@kernel
def ascend(
    program: Value,
    term: DataTerm,
    steps: StepSizes,
    scale: Value,
    y: Copies,
    blend: Blend,
    fit: Array,
    reflected: Array,
) -> None:
    """With ŷ = prox(y + scale·σ·fit): set `reflected` to 2ŷ − y, and relax y towards ŷ."""
    entries = _Entries(program, steps.samples, reflected)
    old, sigma = entries.read(y.source), scale * steps.sigma[entries.sample]
    new = term.fidelity.conjugate_prox(
        old, entries.read_strided(fit), *entries.data(term, old.dtype), sigma
    )
    next_y = Commit(y, *entries.place, relaxed(new, old, blend.relaxation), new)
    commit([next_y], blend, entries.sample)
    reflected.store(*entries.place, new + (new - old))


@kernel
def relax(program: Value, samples: Array, image: Copies, blend: Blend, filtered: Array) -> None:
    entries = _Entries(program, samples, filtered)
    old = entries.read(image.source)
    new = relaxed(entries.read(filtered), old, blend.relaxation)
    commit([Commit(image, *entries.place, new, old)], blend, entries.sample)


@kernel
def measure_data(
    program: Value,
    term: DataTerm,
    steps: StepSizes,
    scale: Value,
    y: Array,
    fit: Array,
    columns: tuple[str, ...],
    table: Array,
) -> None:
    entries = _Entries(program, steps.samples, y)
    totals, sigma = Totals(entries.tile, columns), scale * steps.sigma[entries.sample]
    found = entries.read(y), entries.read_strided(fit), *entries.data(term, np.float64)
    add_entries(totals, term.fidelity, found, sigma, None)
    totals.write(table, entries.sample, program)
