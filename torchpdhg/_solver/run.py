"""Runs the loop to its end, with a progress bar and a callback."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchpdhg._core.structure import Structure
from torchpdhg._precision import full_precision
from torchpdhg._solver.loop import Loop
from torchpdhg._solver.memory import Need
from torchpdhg._solver.options import Options
from torchpdhg._solver.progress import progress_bar
from torchpdhg._solver.result import Result, Status

_COPIES = 2  # of x and y: every solve holds at least as many on a device


def run(
    structure: Structure,
    options: Options,
    x0: Any = None,
    y0: Any = None,
    callback: Callable[[Result], object] | None = None,
    progress: bool = False,
) -> Result:
    """Do as `solve`, for a problem whose structure is known."""
    p = structure.problem
    with (
        solving_context(p.device),
        Need(p.device, _COPIES * p._state_bytes),
        progress_bar(options, progress) as show,
    ):
        loop = Loop(structure, options, x0, y0)
        for iterations in loop:
            show(iterations, loop.monitor.error.max())
            if callback is not None and callback(loop.result()):
                loop.monitor.finish(Status.STOPPED)
        result = loop.result()
    if result.status is not Status.UNBOUNDED:
        return result
    # An improving direction proves that only if there is a feasible point to leave from.
    options = replace(options, max_iter=options.max_iter - int(result.iterations))
    search = run(structure.constraints_only(), options, callback=callback, progress=progress)
    result = replace(result, x=search.x, iterations=result.iterations + search.iterations)
    if search.status is Status.CONVERGED:
        return result
    return replace(result, y=search.y, status=search.status, certificate=search.certificate)


@contextmanager
def solving_context(device: torch.device) -> Iterator[None]:
    """Record no gradient. Overflow ends in the status "diverged", so NumPy need not warn of it."""
    with torch.no_grad(), full_precision(device), np.errstate(over="ignore", invalid="ignore"):
        yield
