"""The measurements of `selftest`."""

import platform
import time
import warnings
from collections.abc import Callable
from importlib import import_module, util
from typing import Any

import numpy as np
import torch

from torchpdhg import __version__
from torchpdhg._checks import resolve_device
from torchpdhg._core.backend import Backend, Block
from torchpdhg._core.state import Steps
from torchpdhg._core.structure import Structure
from torchpdhg._solver.backends import select_backend
from torchpdhg._solver.comparison import measure_errors, trial_steps, wrong_among
from torchpdhg._solver.iteration import TorchBackend
from torchpdhg._solver.run import solving_context
from torchpdhg.cli._console import UsageError
from torchpdhg.cli._selftest_cases import CASES, Setting

_COPY_BYTES = 2**28  # far beyond any cache
_FUSED_ITERATIONS, _PLAIN_ITERATIONS, _REPEATS = 20, 2, 3
_MEASURED = ("error", "iteration_seconds", "torch_iteration_seconds", "bandwidth_share")


def devices(name: str | None) -> list[torch.device]:
    if name is None:
        gpus = (torch.device("cuda", index) for index in range(torch.cuda.device_count()))
        return [torch.device("cpu"), *gpus]
    try:
        device = resolve_device(name, torch.device("cpu"))
    except ValueError as error:
        raise UsageError(str(error)) from None
    if device.type not in ("cpu", "cuda"):
        raise UsageError(f"there are no kernels for {device}, which runs plain torch")
    return [device]


def describe(device: torch.device) -> str:
    """Say what a report should know about the device and the libraries."""
    if device.type == "cuda":
        major, minor = torch.cuda.get_device_capability(device)
        hardware = f"{torch.cuda.get_device_name(device)}, sm_{major}{minor}"
        compiler = "triton"
    else:
        from torchpdhg._llvm.target import target

        hardware, compiler = f"{target().cpu}, {torch.get_num_threads()} threads", "numba"
    version = import_module(compiler).__version__ if util.find_spec(compiler) else "is missing"
    libraries = f"torchpdhg {__version__}, torch {torch.__version__}, {compiler} {version}"
    return f"{device} ({hardware}); {platform.system()}; {libraries}"


def bandwidth(device: torch.device) -> float:
    """Return the bytes that a copy reads and writes in a second."""
    source, target = torch.ones(2, _COPY_BYTES // 4, dtype=torch.float32, device=device)
    return 2 * _COPY_BYTES / _least_seconds(lambda: target.copy_(source), device)


def examine(
    name: str, device: torch.device, precision: str, size: int, bandwidth: float
) -> dict[str, Any] | None:
    """Return a row of the report, whose `fault` is None if the kernel is sound.

    There is no row for a precision that such a problem never has.
    """
    row: dict[str, Any] = dict(kernel=name, device=str(device), precision=precision, size=size)
    structure, constants = CASES[name](Setting(size, getattr(torch, precision), device))
    if structure.problem.dtype != getattr(torch, precision):
        return None
    with solving_context(device):
        with warnings.catch_warnings(record=True, action="always") as caught:
            backend = select_backend(structure, "auto")
        if backend.name == "torch":
            causes = [str(w.message) for w in caught if w.category is RuntimeWarning]
            cause = causes[0] if causes else "it has no kernel here, or failed in a row above"
            return row | dict.fromkeys(_MEASURED) | dict(backend=backend.name, fault=cause)
        steps = trial_steps(structure)
        errors = measure_errors(backend, structure, steps)
        fused = _iteration_seconds(backend, structure, steps, _FUSED_ITERATIONS)
        plain = _iteration_seconds(TorchBackend(structure), structure, steps, _PLAIN_ITERATIONS)
    wrong = wrong_among(errors)
    share = (2 * structure.problem._state_bytes + constants) / fused / bandwidth
    found = float(np.max(list(errors.values()))), fused, plain, share
    fault = f"it differs from plain torch in {', '.join(wrong)}" if wrong else None
    return row | dict(zip(_MEASURED, found, strict=True), backend=backend.name, fault=fault)


def _iteration_seconds(backend: Backend, structure: Structure, steps: Steps, count: int) -> float:
    z, size = structure.start(), structure.batch.size
    block = Block(steps, np.ones(size, bool), np.ones(count), np.zeros(size, int))
    return _least_seconds(lambda: backend.advance(z, block), z.x.device) / count


def _least_seconds(work: Callable[[], object], device: torch.device) -> float:
    def clock() -> float:
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        return time.perf_counter()

    times = []
    for _ in range(_REPEATS):
        start = clock()
        work()
        times.append(clock() - start)
    return min(times)
