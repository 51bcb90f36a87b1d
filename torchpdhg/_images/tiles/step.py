"""One iteration in one launch.

The primal update of a pixel needs the new y of the pixels before it, which other programs may own.
So each program works those out again from the old state.
"""

from operator import itemgetter
from typing import Any

from torchpdhg._images.kernels.arguments import Coupling, Model, StepSizes
from torchpdhg._images.kernels.regularizers import Link
from torchpdhg._images.kernels.update import Update
from torchpdhg._images.tiles.commits import Blend, Commit, Copies, commit
from torchpdhg._images.tiles.pixels import HERE, TilePixels, moved
from torchpdhg._tensors import Shape
from torchpdhg._tracing.symbols import Symbol
from torchpdhg._triton.kernel import kernel
from torchpdhg._triton.values import Value


@kernel
def iterate(
    program: Value, model: Model, z: Copies, steps: StepSizes, coupling: Coupling, blend: Blend
) -> None:
    pixels = TilePixels(program, model, z.source, steps, z.source.x.dtype)
    _TileUpdate(pixels, z, coupling, blend).run()


class _TileUpdate(Update):
    _pixels: TilePixels

    def __init__(self, pixels: TilePixels, z: Copies, coupling: Coupling, blend: Blend) -> None:
        super().__init__(pixels, coupling, blend.relaxation)
        self._z, self._blend, self._commits = z, blend, list[Commit]()
        places = [HERE, *(moved(HERE, link.axis, -1) for link in pixels.model.penalty.links)]
        self._factors_at = {
            at: self._factors(self._totals(at)[1], at) for at in dict.fromkeys(places)
        }

    def run(self) -> None:
        for channel in self._pixels.channels():
            moves = self._ascend(self._ascent(channel, HERE), self._factors_at[HERE], channel, HERE)
            self._descend(moves, channel, HERE)
            # The stores come last, since no load could be started before an earlier store.
            commit(self._commits, self._blend, self._pixels.sample)
            self._commits.clear()

    def _behind(self, channel: Any, at: Shape, link: Link, here: Symbol) -> Symbol:
        at = moved(at, link.axis, -1)
        new = list(self._projected(self._ascent(channel, at), self._factors_at[at], channel, at))
        old = self._pixels.y(channel, link.target, at)
        return self._pixels.interior(old + 2 * (new[link.target] - old), link.axis, at)

    def _commit(self, part: int, index: Any, new: Symbol, averaged: Symbol) -> None:
        arrays = self._z.map(itemgetter(part))
        self._commits.append(Commit(arrays, *self._pixels.locate(*index), new, averaged))
