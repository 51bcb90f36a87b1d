"""What the solver asks of a back end: advance k iterations, then report the sums."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from torchpdhg._core.problem import Problem
from torchpdhg._core.state import Batch, Point, Steps
from torchpdhg._tensors import Parameter

BACKENDS = ("auto", "torch", "numba", "triton", "compile")
_COMPILERS = {"cpu": "numba", "cuda": "triton"}


@dataclass(frozen=True)
class Block:
    """A run of iterations. With ẑ the result of one step from z, iteration k does

        z ← ẑ + (relaxation[k] − 1)·(ẑ − z)
        z ← z + (anchor − z)/(age + k + 2)                  if there is an anchor
        mean ← mean + ((x̄, ȳ) − mean)/(age + k + 1)         if there is a mean

    Samples that are not `active` stay as they are.
    """

    steps: Steps
    active: np.ndarray
    relaxation: np.ndarray
    age: np.ndarray  # of each sample: the iterations since its last restart
    anchor: Point | None = None
    mean: Point | None = None


# (y, Ax, σ) ↦ ŷ, called once in each iteration
Ascent = Callable[[Tensor, Tensor, Parameter], Tensor]
# A dual step that replaces prox_σg*(y + σAx) throughout one block of iterations on a point.
DualStep = Callable[[Point, Block], AbstractContextManager[Ascent]]


class Backend(Protocol):
    """Runs the iteration of one problem. It holds no stopping rule."""

    name: str
    problem: Problem
    batch: Batch

    def enter(self, z: Point, steps: Steps, chosen: np.ndarray) -> None:
        """Turn the paper's (x, y) into the state (x̄, y), in place, for the chosen samples."""

    def advance(self, z: Point, block: Block) -> None:
        """Run a block of iterations on z, and on the block's mean, in place."""

    def sums(self, point: Point, steps: Steps, active: np.ndarray) -> Tensor:
        """Return the structure's `sums`; the rows of samples that are not active are arbitrary."""


def wants(compiler: str, name: str, device: torch.device) -> bool:
    """Say whether `backend=name` asks for the kernels of "numba" or of "triton" on a device."""
    if name == "auto":
        return _COMPILERS.get(device.type) == compiler
    return name == compiler and (compiler != "numba" or device.type == "cpu")
