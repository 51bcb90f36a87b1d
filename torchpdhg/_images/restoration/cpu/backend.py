"""The CPU back end for restoration: an iteration is a few fused stages, each one pass.

The blocks of g update their parts of y and collect the move of x in one array, and the descent
then updates x. An operator or a filter that has no kernel runs in torch, between the stages.
"""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchpdhg._core.backend import Block
from torchpdhg._core.state import Point, Steps
from torchpdhg._images.restoration.certificate import Restoration
from torchpdhg._images.restoration.cpu.data_block import DataBlock
from torchpdhg._images.restoration.cpu.descent import Descent
from torchpdhg._images.restoration.cpu.planes import Stage
from torchpdhg._images.restoration.cpu.pointwise import FIDELITIES
from torchpdhg._images.restoration.cpu.regularizer import NORMS, RegularizerBlock
from torchpdhg._numba.threads import run_together
from torchpdhg._solver.iteration import TorchBackend
from torchpdhg._tensors import zeros

_FEWEST_THREADED_PIXELS = 200**2  # in a sample; below it, threads would mostly wait for Python


def accelerate(structure: Restoration) -> TorchBackend | None:
    """Decline what the kernels were not written for. A subclass may be something else."""
    parts = [type(term.regularizer) for term in structure.problem.terms]
    known = len(parts) == 1 and parts[0] in NORMS and type(structure.task.fidelity) in FIDELITIES
    return FusedRestoration(structure) if known else None


class FusedRestoration(TorchBackend):
    name = "numba"

    def __init__(self, structure: Restoration) -> None:
        super().__init__(structure)
        problem, self._restoration = self.problem, structure
        self._moved = moved = zeros(problem.primal_shape, problem.dtype, problem.device)
        self._descent = Descent(structure, moved)
        self._blocks: list[RegularizerBlock | DataBlock] = [
            RegularizerBlock(structure, moved, self._descent.carry)
        ]
        if structure.problem.is_split:
            self._blocks.append(DataBlock(structure, moved))

    def advance(self, z: Point, block: Block) -> None:
        tasks = []
        for group in self._groups(block):
            ascents = [part.stage(z, block.steps, group) for part in self._blocks]
            descents = self._descent.stages(z.x, block.steps, group)
            tasks.append(partial(self._iterate, z, block, ascents, descents))
        run_together(tasks)

    def sums(self, point: Point, steps: Steps, active: np.ndarray) -> Tensor:
        ATy = self._moved.zero_()
        terms = [part.sums(point, steps, active) for part in self._blocks]
        return self._restoration.combine(self._descent.f, point, steps, ATy, terms)

    def _iterate(self, z: Point, block: Block, ascents: list[Stage], descents: list[Stage]) -> None:
        for k, relaxation in enumerate(block.relaxation.tolist()):
            for stage in ascents:
                stage(relaxation)
            if block.mean is not None:  # A method that keeps a mean does not relax, so y is ŷ.
                self._blend(block.mean, z, block.active / (block.age + k + 1))
            for stage in descents:
                stage(relaxation)
            if block.anchor is not None:
                self._blend(z, block.anchor, block.active / (block.age + k + 2))

    def _groups(self, block: Block) -> list[np.ndarray]:
        """Share the samples among threads, unless torch works on the whole batch in between."""
        threads = min(torch.get_num_threads(), int(block.active.sum()))
        if (
            threads < 2
            or math.prod(self._restoration.task.grid.shape) < _FEWEST_THREADED_PIXELS
            or block.mean is not None
            or block.anchor is not None
            or not all(part.is_fused for part in self._blocks)
            or not self._descent.is_fused(block.steps)
        ):
            return [block.active]
        rank = block.active.cumsum()
        return [block.active & (rank % threads == thread) for thread in range(threads)]

    def _blend(self, point: Point, goal: Point, share: np.ndarray) -> None:
        for part, target in zip(point, goal, strict=True):
            part.lerp_(target, self.batch.spread(share, part))
