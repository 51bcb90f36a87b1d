"""The fused CPU back end for denoising."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchpdhg._core.backend import Block
from torchpdhg._core.state import Point, Steps
from torchpdhg._images.denoising.in_memory import Denoising
from torchpdhg._images.denoising.rules import Sums
from torchpdhg._images.sweep.arguments import Weight
from torchpdhg._images.sweep.launch import Sweep
from torchpdhg._solver.iteration import TorchBackend


class FusedDenoising(TorchBackend):
    name = "numba"

    def __init__(self, structure: Denoising) -> None:
        super().__init__(structure)
        self._denoising = structure
        self._sweep = Sweep(structure.problem)

    def enter(self, z: Point, steps: Steps, chosen: np.ndarray) -> None:
        # With σ = 0 and a ball that nothing reaches, an iteration is the primal step alone.
        size, sweep = self.batch.size, self._sweep
        huge = Weight(np.full(size, math.sqrt(torch.finfo(z.x.dtype).max)))
        block = Block(replace(steps, sigma=np.zeros(size)), chosen, np.ones(1), np.zeros(size, int))
        sizes = sweep.step_sizes(block.steps, chosen)
        sweep.advance(z, block, sizes, sweep.model._replace(weight=huge))

    def advance(self, z: Point, block: Block) -> None:
        self._sweep.advance(z, block, self._sweep.step_sizes(block.steps, block.active))

    def sums(self, point: Point, steps: Steps, active: np.ndarray) -> Tensor:
        sizes, limits = self._sweep.step_sizes(steps, active), self._denoising.value_range
        return torch.from_numpy(self._sweep.sums(point, sizes, Sums._fields, limits))
