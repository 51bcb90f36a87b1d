"""Compiles the kernels for GPUs that are not there. It needs a process without the interpreter."""

import re
import subprocess
import tempfile
from itertools import cycle, product, starmap
from pathlib import Path
from types import SimpleNamespace

import torch
import triton
from triton.backends.compiler import GPUTarget

from torchpdhg._solver.backends import select_backend
from torchpdhg._solver.comparison import measure_errors, trial_steps
from torchpdhg._sparse.cuda import trial
from torchpdhg._triton import check, kernel
from torchpdhg.cli._selftest_cases import CASES, Setting
from torchpdhg.operators import FanBeam, Radon

CAPABILITIES = (80, 90)


def launches(names, matrices, projectors, dtypes=(torch.float32, torch.float64)):
    """Return the arguments of one real launch of each build that some cases and matrices need."""
    found = {}
    check._check = lambda *_: True
    kernel.launch = lambda function, *arguments: found.setdefault(
        id(function), (function, arguments)
    )
    for name, dtype in zip(names, cycle([torch.float32, torch.float64])):
        structure = CASES[name](Setting(16, dtype, torch.device("cpu"))).structure
        measure_errors(select_backend(structure, "triton"), structure, trial_steps(structure))
    for kind in matrices:
        trial.differences(kind, torch.device("cpu"))
    for projector in projectors:
        for dtype in dtypes:
            projector._trial_differences(dtype, torch.device("cpu"))
    return list(found.values())


def build(function, arguments, capability):
    """Go through Triton's own handling of the arguments."""
    driver = SimpleNamespace(
        get_current_device=lambda: f"sm_{capability}",
        get_current_stream=lambda _: 0,
        get_current_target=lambda: GPUTarget("cuda", capability, 32),
    )
    triton.runtime.jit.driver = SimpleNamespace(active=driver)
    programs, *parameters = arguments
    return function.warmup(*parameters, grid=(programs,), num_warps=kernel._WARPS)


def registers_and_stack(binary):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "kernel.cubin")).write_bytes(binary.asm["cubin"])
        command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", path]
        usage = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return tuple(map(int, re.search(r"REG:(\d+) STACK:(\d+)", usage).groups()))


def check_builds(found, capabilities):
    for (function, arguments), capability in zip(found, cycle(capabilities)):
        binary = build(function, arguments, capability)
        registers, stack = registers_and_stack(binary)
        print(f"{function.__name__}, sm_{capability}: {registers} registers, {stack} B of stack")
        assert f".target sm_{capability}" in binary.asm["ptx"]
        assert not re.search(r"\b(atom|red)\.", binary.asm["ptx"]), "an atomic operation"
        assert not re.search(r"tt\.addptr .*i32>? loc", binary.asm["ttir"]), "a narrow offset"
        # Other sizes, values and alignments need no other build.
        others = [a.flatten()[-1:] if torch.is_tensor(a) else 1 for a in arguments]
        assert build(function, others, capability).hash == binary.hash


if __name__ == "__main__":  # Every build of `selftest`, for each GPU. It takes some minutes.
    kinds = product([torch.float32, torch.float64], [None, torch.int32, torch.int64])
    names = [name for name in CASES for _ in range(2)]
    every = launches(names, starmap(trial.Kind, kinds), [Radon, FanBeam])
    for capability in CAPABILITIES:
        check_builds(every, [capability])
