"""The plain iteration through `torch.compile`, for problems that have no kernel."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpdhg._core.measures import general_sums
from torchpdhg._core.problem import Problem
from torchpdhg._core.state import Point, Steps
from torchpdhg._core.structure import Structure
from torchpdhg._solver.iteration import Step, TorchBackend, update
from torchpdhg._tensors import tensor_like

_VARIANTS = 64  # kinds of problem in one process, after which torch runs new ones as they are


_compiled = cache(torch.compile)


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
        return _run(update, problem, state, Step(tau, sigma, relaxation), *moves)

    def sums(self, point: Point, steps: Steps, active: np.ndarray) -> Tensor:
        # An application's own sums read values on the host, which the compiler cannot follow.
        if type(self.structure).sums is not Structure.sums or not self._has_run:
            return super().sums(point, steps, active)
        tau, sigma = (torch.tensor(step, device="cpu") for step in (steps.tau, steps.sigma))
        steps = replace(steps, tau=tau, sigma=sigma)  # type: ignore[arg-type]
        return torch.stack(_run(general_sums, self.problem, point, steps), dim=1)


def _run(function: Callable[..., Any], *arguments: Any) -> Any:
    with torch._dynamo.config.patch(cache_size_limit=_VARIANTS):
        return _compiled(function)(*arguments)
