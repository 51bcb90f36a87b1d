"""The fused back end for denoising."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchpdhg._core.backend import Block
from torchpdhg._core.state import Point, Steps
from torchpdhg._images.denoising.in_memory import Denoising
from torchpdhg._images.denoising.rules import Sums
from torchpdhg._images.kernels.arguments import Weight
from torchpdhg._images.kernels.launcher import Launcher
from torchpdhg._solver.iteration import TorchBackend
from torchpdhg._tensors import as_tensor


class FusedDenoising(TorchBackend):
    def __init__(self, structure: Denoising, launcher: type[Launcher]) -> None:
        super().__init__(structure)
        self.name, self._denoising = launcher.name, structure
        self._kernels = launcher(structure.problem)

    def enter(self, z: Point, steps: Steps, chosen: np.ndarray) -> None:
        # With σ = 0 and a ball that nothing reaches, an iteration is the primal step alone.
        size, kernels = self.batch.size, self._kernels
        huge = Weight(kernels.array(np.full(size, math.sqrt(torch.finfo(z.x.dtype).max))))
        block = Block(replace(steps, sigma=np.zeros(size)), chosen, np.ones(1), np.zeros(size, int))
        sizes = kernels.step_sizes(block.steps, chosen)
        kernels.advance(z, block, sizes, kernels.model._replace(weight=huge))

    def advance(self, z: Point, block: Block) -> None:
        self._kernels.advance(z, block, self._kernels.step_sizes(block.steps, block.active))

    def sums(self, point: Point, steps: Steps, active: np.ndarray) -> Tensor:
        sizes, limits = self._kernels.step_sizes(steps, active), self._denoising.value_range
        return as_tensor(self._kernels.sums(point, sizes, Sums._fields, limits))
