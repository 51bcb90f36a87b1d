"""The check of the kernels at their first use, and the fall-back."""

import warnings
from functools import partial

import numpy as np
import pytest
import torch

from tests.cuda.watch import DEVICE, interpreted_only
from tests.pretend import PretendDevice
from torchpdhg import solve
from torchpdhg._images import selection
from torchpdhg._images.restoration.cuda.kronecker import Kronecker
from torchpdhg._images.trial import adjoint_of
from torchpdhg._solve import structure_of
from torchpdhg._solver.comparison import find_differences, trial_steps
from torchpdhg._solver.iteration import TorchBackend
from torchpdhg._solver.options import Options
from torchpdhg._solver.run import run
from torchpdhg._triton import check, kernel
from torchpdhg.operators import Convolution, Downsample, gaussian_kernel
from torchpdhg.problems import denoising, restoration

triton = pytest.importorskip("triton")


def ramp(*shape):
    return torch.linspace(0.1, 1, np.prod(shape)).reshape(shape)


@pytest.fixture(autouse=True)
def first_use(monkeypatch):
    monkeypatch.setattr(check, "verdicts", {})


@pytest.fixture
def gpu():
    with PretendDevice("cuda") as pretend:
        yield pretend.device


@pytest.mark.parametrize("name", ["x", "mean of y", "sum 3"])
def test_the_check_names_what_is_slightly_wrong(name):
    class Faulty(TorchBackend):
        def advance(self, z, block):
            super().advance(z, block)
            if block.mean and name != "sum 3":
                (z.x if name == "x" else block.mean.y).view(-1)[0] += 0.001

        def sums(self, point, steps, active):
            table = super().sums(point, steps, active)
            table[:, 3] *= 1.001 if name == "sum 3" else 1
            return table

    structure = structure_of(denoising(ramp(2, 4, 5)))
    assert find_differences(Faulty(structure), structure, trial_steps(structure)) == [name]


def test_the_check_passes_in_inference_mode_and_leaves_the_random_generator_alone():
    state = torch.get_rng_state()
    with torch.inference_mode():
        result = solve(denoising(ramp(3, 3).to(DEVICE)), backend="triton", max_iter=1)
    assert result.backend == "triton"
    assert torch.equal(torch.get_rng_state(), state)


def differentiated(image):
    run(adjoint_of(denoising(image), selection.accelerate), Options(tol=0, max_iter=2))


def solved(build, *arguments, **model):
    return lambda data: solve(
        build(data, *arguments, **model), tol=0, max_iter=3, method="rapdhg", check_every=2
    )


@interpreted_only
@pytest.mark.parametrize(
    "work",
    [
        differentiated,
        solved(denoising, ramp(6, 8), mask=ramp(6, 8), joint_channels=True),
        solved(denoising, [0.1, 0.2], regularizer="tgv", bounds=(0, None)),
        solved(restoration, Convolution(gaussian_kernel(0.5), (6, 8)), 0.1),
        solved(restoration, Convolution(ramp(2, 3) ** 2, (6, 8)), 0.1, bounds=(0, 1)),
        solved(restoration, Downsample((12, 8), (2, 1)), 0.1, fidelity="poisson"),
    ],
)
def test_the_code_that_runs_is_code_that_was_checked(monkeypatch, work):
    """The kernels are left out, since only their identities matter."""
    used = {True: set(), False: set()}
    is_checking = False

    def run_check(device, find):
        nonlocal is_checking
        before, is_checking = is_checking, True
        find()
        is_checking = before
        return True

    monkeypatch.setattr(check, "_check", run_check)
    monkeypatch.setattr(kernel, "launch", lambda function, *_: used[is_checking].add(id(function)))
    with PretendDevice("cuda") as gpu:
        work(ramp(2, 3, 6, 8).to(gpu.device))
    assert set() < used[False] <= used[True]


class Idle(TorchBackend):
    def advance(self, z, block):
        """Like a kernel that computes the wrong thing."""


def raising(error, *_):
    raise error


@pytest.mark.parametrize(
    ("kernels", "message"),
    [
        (lambda structure, _: Idle(structure), r"differ from plain torch \(in x, y"),
        (partial(raising, OSError("no ptxas")), "build.*ptxas"),
    ],
)
def test_faulty_kernels_give_one_warning_and_plain_torch(gpu, monkeypatch, kernels, message):
    monkeypatch.setattr(selection, "fused", kernels)
    problem = denoising(ramp(9, 9).to(gpu), fidelity="l2")
    with pytest.warns(RuntimeWarning, match=message):
        result = solve(problem)
    assert (result.backend, bool(result.converged)) == ("torch", True)
    with warnings.catch_warnings(action="error"):
        assert solve(problem, max_iter=1).backend == "torch"
        with pytest.raises(ValueError, match="backend='auto'"):
            solve(problem, backend="triton")


def test_a_faulty_operator_makes_the_whole_solve_fall_back(monkeypatch):
    monkeypatch.setattr(selection, "find_differences", lambda *_: [])
    monkeypatch.setattr(Kronecker, "__call__", lambda *a, sound=Kronecker.__call__: 2 * sound(*a))
    problem = restoration(ramp(4).to(DEVICE), Downsample(8, 2), 0.1)
    with (
        pytest.warns(RuntimeWarning, match="differ.*zoom"),
        pytest.raises(ValueError, match="auto"),
    ):
        solve(problem, backend="triton")


def test_an_old_triton_is_named_as_the_cause(gpu, monkeypatch):
    monkeypatch.setattr(triton, "__version__", "3.3.1")
    with pytest.warns(RuntimeWarning, match=r"need Triton 3\.4.*not 3\.3\.1"):
        assert solve(denoising(ramp(9, 9).to(gpu)), max_iter=1).backend == "torch"


def test_a_full_gpu_is_not_held_against_the_kernels(gpu, monkeypatch):
    problem, sound = (
        denoising(ramp(9, 9).to(gpu)),
        type("Sound", (TorchBackend,), {"name": "triton"}),
    )
    monkeypatch.setattr(selection, "fused", partial(raising, torch.OutOfMemoryError()))
    with pytest.raises(torch.OutOfMemoryError):
        solve(problem)
    monkeypatch.setattr(selection, "fused", lambda structure, _: sound(structure))
    assert solve(problem, max_iter=1).backend == "triton"


def test_the_cpu_is_refused_without_the_interpreter(monkeypatch):
    monkeypatch.setattr(check, "is_interpreted", lambda: False)
    with pytest.raises(ValueError, match=r"runs on CUDA.*TRITON_INTERPRET=1"):
        solve(denoising(ramp(9, 9)), backend="triton")
