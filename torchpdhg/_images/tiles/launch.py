"""Queues the tile kernels, and never waits for them."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpdhg._core.backend import Block
from torchpdhg._core.state import Point
from torchpdhg._images.kernels.arguments import Coupling, Model, StepSizes
from torchpdhg._images.kernels.launcher import Launcher
from torchpdhg._images.tiles.commits import Blend, Copies
from torchpdhg._images.tiles.pixels import tiling
from torchpdhg._images.tiles.step import iterate
from torchpdhg._images.tiles.sums import measure, totals_of
from torchpdhg._triton.kernel import Packed, upload
from torchpdhg._triton.tile import count_tiles


class Run(NamedTuple):
    """A block on the device. Its iterations go back and forth between two copies of the state."""

    block: Block
    sizes: StepSizes
    age: Tensor
    first: Copies

    def iterations(self, view: Callable[[Point], Any]) -> Iterator[tuple[Packed[Copies], Blend]]:
        """Yield the arguments of each, with a kernel's own view of the points."""
        block, there = self.block, self.first.map(view)
        ways = Packed(there), Packed(there._replace(source=there.target, target=there.source))
        flags = int(block.anchor is not None), int(block.mean is not None)
        for k, relaxation in enumerate(block.relaxation.tolist()):
            yield ways[k % 2], Blend(float(relaxation), self.age, float(k), *flags)


class Tiles(Launcher):
    """Takes one launch for an iteration, and a second copy of the state."""

    name = "triton"
    _spare: Point | None = None

    def array(self, values: Tensor | np.ndarray) -> Tensor:
        return values if isinstance(values, Tensor) else upload(self._problem.device, values)[0]

    def advance(self, z: Point, block: Block, sizes: StepSizes, model: Model | None = None) -> None:
        for step in self.steps(self.begin(z, block, sizes), model):
            step(Coupling())

    def begin(self, z: Point, block: Block, sizes: StepSizes) -> Run:
        companions = block.anchor or z, block.mean or z
        assert all(part.is_contiguous() for point in (z, *companions) for part in point)
        self._spare = self._spare or z.copy()
        source, target = z, self._spare
        if len(block.relaxation) % 2:
            # The last launch must write to z, where the samples that are not active are.
            for spare, part in zip(self._spare, z, strict=True):
                spare.copy_(part)
            source, target = target, source
        sizes, age = self.uploaded(sizes, self._dtype, block.age)
        return Run(block, sizes, age, Copies(source, target, *companions))

    def steps(self, run: Run, model: Model | None = None) -> Iterator[Callable[[Coupling], None]]:
        """Yield what queues each iteration."""
        programs = self._count_tiles(run.sizes.samples, run.first.source)
        fixed = programs, self._problem.dtype, model or self._model
        sizes = Packed(run.sizes)
        for z, blend in run.iterations(self.pair):
            yield lambda coupling, z=z, blend=blend: iterate(*fixed, z, sizes, coupling, blend)  # type: ignore[misc]

    def sums(
        self,
        point: Point,
        sizes: StepSizes,
        columns: tuple[str, ...],
        limits: Sequence[np.ndarray] | None,
        coupling: Coupling = Coupling(),  # noqa: B008
    ) -> Tensor:
        sizes, *ends = self.uploaded(sizes, np.float64, *limits or ())
        arguments = self._model, self.pair(point), sizes, coupling, tuple(ends) or None, columns
        programs, samples = self._count_tiles(sizes.samples, point), len(sizes.tau)
        return totals_of(
            lambda table: measure(programs, torch.float64, *arguments, table),
            (samples, self._count_tiles(sizes.tau, point) // samples),
            columns,
            point.x,
        )

    def uploaded(self, sizes: StepSizes, dtype: Any, *others: np.ndarray) -> tuple[Any, ...]:
        """Bring the steps and other numbers per sample to the device, in one copy."""
        numbers = (part.astype(dtype) for part in (sizes.tau, sizes.sigma, *others))
        samples, tau, sigma, *rest = upload(self._problem.device, sizes.samples, *numbers)
        return sizes._replace(samples=samples, tau=tau, sigma=sigma), *rest

    @cached_property
    def _model(self) -> Packed[Model]:
        return Packed(self.model)

    def _count_tiles(self, samples: Tensor, z: Point) -> int:
        return count_tiles(*tiling(self.model, samples, self.planes(z.x)))
