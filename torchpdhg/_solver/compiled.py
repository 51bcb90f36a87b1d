"""The plain iteration through `torch.compile`, for problems that have no kernel."""

from functools import cache
from typing import Any

import torch
from torch import Tensor

from torchpdhg._core.problem import Problem
from torchpdhg._solver.iteration import Step, TorchBackend, update
from torchpdhg._tensors import tensor_like

_VARIANTS = 64  # kinds of problem in one process, after which torch runs new ones as they are


@cache
def _compiled_update() -> Any:
    return torch.compile(update)


class CompiledBackend(TorchBackend):
    name = "compile"
    _has_run = False

    def update(self, problem: Problem, state: list[Tensor], step: Step, *blends: Any) -> Any:
        if not self._has_run:  # The parts fill their caches, which the compiler could not follow.
            update(problem, state, step, *blends)
            self._has_run = True
        # As tensors, the numbers may change without a new compilation.
        tau, sigma, relaxation = (tensor_like(number, state[0]) for number in step)
        moves = [
            blend and blend._replace(shares=[tensor_like(s, state[0]) for s in blend.shares])
            for blend in blends
        ]
        with torch._dynamo.config.patch(cache_size_limit=_VARIANTS):
            return _compiled_update()(problem, state, Step(tau, sigma, relaxation), *moves)
