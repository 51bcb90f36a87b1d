"""The Triton back end: its results, its builds for real GPUs, its launches and its fallback."""

import os
import re
import subprocess
import sys
import warnings
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from tests.pretend import PretendDevice
from torchpdhg import solve
from torchpdhg._core.backend import Block
from torchpdhg._core.state import Steps
from torchpdhg._images.denoising import cuda as tv
from torchpdhg._solve import structure_of
from torchpdhg._solver.iteration import TorchBackend
from torchpdhg.problems import denoising

triton = pytest.importorskip("triton")
tv_backend = pytest.importorskip("torchpdhg._images.denoising.cuda.backend")
KERNELS = ("iterate", "certify")
compiled_only = pytest.mark.skipif(
    not isinstance(tv_backend.iterate, triton.JITFunction), reason="TRITON_INTERPRET is set"
)


def test_the_kernels_agree_with_plain_torch(device):
    checks = Path(__file__).with_name("kernel_checks.py")
    run = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", checks],
        env=os.environ | {"TRITON_INTERPRET": str(int(device.type == "cpu"))},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stdout + run.stderr


class Recorder:
    """Stands in for a kernel, and keeps the calls that would launch it."""

    def __init__(self):
        self.calls = []

    def __getitem__(self, grid):
        return lambda *args, **kwargs: self.calls.append((grid, args, kwargs))


@pytest.fixture
def recorders(monkeypatch):
    kernels = {name: Recorder() for name in KERNELS}
    for name, recorder in kernels.items():
        monkeypatch.setattr(tv_backend, name, recorder)
    monkeypatch.setattr(torch.cuda, "device_of", nullcontext)
    return kernels


def run_block(structure, length, backend=None):
    backend, size = backend or tv_backend.FusedDenoising(structure), structure.batch.size
    z, steps = structure.start(), Steps(structure.batch, np.ones(size), np.ones(size))
    active = np.arange(size) % 2 == 0
    backend.advance(z, Block(steps, active, np.ones(length), np.zeros(size), z.copy(), z.copy()))
    return backend.sums(z, steps, active)


def ramp(*shape):
    return torch.linspace(0, 1, np.prod(shape)).reshape(shape)


@pytest.fixture
def build(recorders, monkeypatch):
    """Compile what a problem's launches would, through Triton's own handling of the arguments."""
    from torchpdhg._images.denoising.cuda import step, sums
    from triton.backends.compiler import GPUTarget

    def compile_kernels(problem, capability):
        driver = SimpleNamespace(
            get_current_device=lambda: f"sm_{capability}",
            get_current_stream=lambda _: 0,
            get_current_target=lambda: GPUTarget("cuda", capability, 32),
        )
        monkeypatch.setattr(triton.runtime.jit, "driver", SimpleNamespace(active=driver))
        run_block(structure_of(problem), 1)
        calls = (recorders[name].calls[-1] for name in KERNELS)
        return [
            kernel.warmup(*args, grid=grid, **kwargs)
            for kernel, (grid, args, kwargs) in zip(
                (step.iterate, sums.certify), calls, strict=True
            )
        ]

    return compile_kernels


@compiled_only
@pytest.mark.parametrize("capability", [80, 90])
@pytest.mark.parametrize("general", [False, True])
def test_the_kernels_build_with_wide_offsets(build, capability, general):
    """Between them, the two problems take both sides of every compile-time branch."""
    problem = denoising(ramp(9, 9))
    if general:
        image = ramp(3, 5, 5, 5).double()
        model = dict(fidelity="l2", spatial_dims=3, joint_channels=True)
        problem = denoising(image, image[0], mask=image > 0.1, **model)
    for binary in build(problem, capability):
        assert binary.asm["cubin"]
        assert f".target sm_{capability}" in binary.asm["ptx"]
        assert not re.search(r"arith\.muli .*i32", binary.asm["ttir"])
        assert not re.search(r"\b(atom|red)\.", binary.asm["ptx"])


@compiled_only
def test_images_of_all_sizes_share_one_build(build):
    first, second = (build(denoising(ramp(*shape)), 80) for shape in [(9, 9), (2, 1, 64)])
    assert [binary.hash for binary in first] == [binary.hash for binary in second]


@pytest.mark.parametrize("length", [1, 10])
def test_a_block_is_one_launch_per_iteration_and_never_waits(recorders, length):
    with PretendDevice("cuda") as gpu:
        structure = structure_of(denoising(ramp(5, 17, 70).to(gpu.device), fidelity="l2"))
        backend = tv_backend.FusedDenoising(structure)
        run_block(structure, 0, backend)
        waits, uploads = len(gpu.waits), gpu.uploads
        table = run_block(structure, length, backend)
        assert (gpu.waits[waits:], gpu.uploads - uploads) == ([], 2)

        launches = recorders["iterate"].calls + recorders["certify"].calls[1:]
        assert [grid for grid, _, _ in launches] == [(3 * 3 * 2,)] * (length + 1)
        tensors = [a for _, args, _ in launches for a in args if isinstance(a, torch.Tensor)]
        assert {tensor.device for tensor in [table, *tensors]} == {gpu.device}


@compiled_only
def test_the_cpu_is_refused_without_the_interpreter():
    with pytest.raises(ValueError, match=r"runs on CUDA.*TRITON_INTERPRET=1"):
        solve(denoising(ramp(9, 9)), backend="triton")


class Idle(TorchBackend):
    def advance(self, z, block):
        """Like a kernel that computes the wrong thing."""


def raising(error):
    def backend(structure):
        raise error

    return backend


@pytest.fixture
def gpu():
    tv.checked.cache_clear()
    with PretendDevice("cuda") as pretend:
        yield pretend.device
    tv.checked.cache_clear()


@pytest.mark.parametrize(
    ("kernels", "message"),
    [(Idle, r"differ from plain torch \(in x, y"), (raising(OSError("no ptxas")), "build.*ptxas")],
)
def test_faulty_kernels_give_one_warning_and_plain_torch(gpu, monkeypatch, kernels, message):
    monkeypatch.setattr(tv_backend, "FusedDenoising", kernels)
    problem = denoising(ramp(9, 9).to(gpu), fidelity="l2")
    with pytest.warns(RuntimeWarning, match=message):
        result = solve(problem)
    assert (result.backend, bool(result.converged)) == ("torch", True)
    with warnings.catch_warnings(action="error"):
        assert solve(problem, max_iter=1).backend == "torch"
        with pytest.raises(ValueError, match="backend='auto'"):
            solve(problem, backend="triton")


def test_a_broken_installation_gives_plain_torch(gpu, monkeypatch):
    monkeypatch.setitem(sys.modules, tv_backend.__name__, None)
    with pytest.warns(RuntimeWarning, match="ModuleNotFoundError"):
        assert solve(denoising(ramp(9, 9).to(gpu)), max_iter=1).backend == "torch"


def test_an_old_triton_is_named_as_the_cause(gpu, monkeypatch):
    monkeypatch.setattr(triton, "__version__", "3.3.1")
    with pytest.warns(RuntimeWarning, match=r"need Triton 3\.4.*not 3\.3\.1"):
        assert solve(denoising(ramp(9, 9).to(gpu)), max_iter=1).backend == "torch"


def test_a_full_gpu_is_not_held_against_the_kernels(gpu, monkeypatch):
    problem = denoising(ramp(9, 9).to(gpu))
    monkeypatch.setattr(tv_backend, "FusedDenoising", raising(torch.OutOfMemoryError()))
    with pytest.raises(torch.OutOfMemoryError):
        solve(problem)
    monkeypatch.setattr(
        tv_backend, "FusedDenoising", type("Sound", (TorchBackend,), {"name": "triton"})
    )
    assert solve(problem, max_iter=1).backend == "triton"
