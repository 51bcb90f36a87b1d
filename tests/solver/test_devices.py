"""Plain torch on other devices: every tensor is made there, and the host waits once per block."""

import copy

import numpy as np
import pytest
import torch
from torch._subclasses import FakeTensorMode

from tests.pretend import PretendDevice
from torchpdhg import Problem, denoise, solve
from torchpdhg._core.backend import Block
from torchpdhg._core.smoothed_gap import self_centred_gap, stopping_gap
from torchpdhg._core.state import Point, Steps
from torchpdhg._solve import structure_of
from torchpdhg._solver.iteration import TorchBackend
from torchpdhg.functions import L1, L21, Box, Function, Hinge, Linear, SquaredL2
from torchpdhg.operators import Convolution, Downsample, Gradient, Identity, LinearOperator, Matrix
from torchpdhg.problems import denoising, restoration
from torchpdhg.regularizers import DirectionalTV, NuclearTV


def noise(*shape):
    return torch.rand(shape, generator=torch.Generator().manual_seed(sum(shape)))


IMAGES, MATRIX, TARGET = noise(2, 3, 12, 13), noise(30, 20) - 0.5, noise(30)
WITH_OUTLIERS = noise(3, 24, 25)
WITH_OUTLIERS[0, 5, 5], WITH_OUTLIERS[2, 7, 7] = 1e3, -1e3

PROBLEMS = {
    "tv-l1": lambda d: denoising(IMAGES.to(d), torch.tensor([0.4, 0.6]).to(d)),
    "joint rof": lambda d: denoising(IMAGES.to(d), fidelity="l2", joint_channels=True),
    "weight map": lambda d: denoising(IMAGES[0, 0].to(d), noise(12, 13).to(d)),
    "mask": lambda d: denoising(IMAGES.numpy(), mask=IMAGES.numpy() > 0.2, device=d),
    "volume": lambda d: denoising(IMAGES.to(d), spatial_dims=3, spacing=(2, 1, 1)),
    "offset": lambda d: denoising(IMAGES.to(d) + 50),
    "outliers": lambda d: denoising(WITH_OUTLIERS.to(d), mask=(noise(24, 25) + 0.5).to(d)),
    "deblur": lambda d: restoration(IMAGES[0].to(d), Convolution(noise(3, 3), (12, 13)), 0.05),
    "upscale": lambda d: restoration(noise(6, 7).to(d), Downsample((12, 14), 2), 0.05),
    "tgv": lambda d: denoising(IMAGES[0].to(d), regularizer="tgv"),
    "nuclear and guided": lambda d: denoising(
        IMAGES.to(d), regularizer=NuclearTV() + DirectionalTV(noise(12, 13))
    ),
    "svm": lambda d: Problem(L1(0.1), Hinge(), MATRIX.to(d)),
    "batch": lambda d: Problem(L1(0.1), L1(offset=noise(3, 30).to(d)), MATRIX.to(d), batch_shape=3),
    "smooth": lambda d: Problem(
        Box(-1, 1), L1(), MATRIX.to(d), f2=SquaredL2(offset=noise(20).to(d)), g2=SquaredL2()
    ),
    "program": lambda d: Problem(
        Linear(noise(20).to(d)) + Box(0.0), Box(upper=TARGET.to(d) - 0.1), MATRIX.to(d)
    ),
    "stack": lambda d: Problem(
        Box(0, 1),
        [SquaredL2(offset=IMAGES[0, 0].to(d)), L21(0.1)],
        [Identity((12, 13)), Gradient((12, 13))],
    ),
    "numbers in cpu tensors": lambda d: Problem(
        Box(torch.tensor(0.0), torch.tensor(1.0)), L1(torch.tensor(2.0), TARGET.to(d)), MATRIX.to(d)
    ),
}
METHODS = [{"method": name} for name in ("pdhg", "apdhg", "rapdhg", "halpern")]
METHODS += [{"restart_every": 7}, {"stop": "smoothed_gap"}]
THREE_BLOCKS = dict(backend="torch", tol=0, max_iter=12, check_every=4)


def assert_waits_once_per_block(build, ends_with_a_proof=False, **options):
    """The repair of a dual point takes several waits, so it gets a block of its own."""
    options = THREE_BLOCKS | options | dict(max_iter=12 + ends_with_a_proof)
    expected = solve(build("cpu"), **options)
    with PretendDevice("cuda") as gpu:
        marks = []
        result = solve(
            build(gpu.device), callback=lambda _: marks.append(len(gpu.waits)), **options
        )
        assert np.diff(marks[:3]).tolist() == [1, 1], gpu.waits[marks[0] :]
        assert result.x.device == result.y.device == gpu.device
    torch.testing.assert_close(result.x, expected.x)
    torch.testing.assert_close(result.gap, expected.gap, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_solve_waits_once_per_block(name):
    assert_waits_once_per_block(
        PROBLEMS[name], name in ("deblur", "upscale", "tgv", "nuclear and guided")
    )


@pytest.mark.parametrize("options", METHODS, ids=str)
def test_every_method_waits_once_per_block(options):
    assert_waits_once_per_block(PROBLEMS["batch"], **options)


def test_a_sparse_matrix_stays_on_the_device():
    assert_waits_once_per_block(
        lambda d: Problem(L1(0.1), L1(offset=TARGET.to(d)), Matrix(MATRIX.to_sparse().to(d)))
    )


@pytest.mark.parametrize("method", ["apdhg", "halpern"])
def test_a_longer_block_copies_no_more_to_the_device(method):
    def uploads(length):
        with PretendDevice("cuda") as gpu:
            options = THREE_BLOCKS | dict(max_iter=length, check_every=length, method=method)
            solve(PROBLEMS["batch"](gpu.device), **options)
        return gpu.uploads

    assert uploads(3) == uploads(6)


def test_a_larger_batch_waits_no_more_to_be_set_up():
    def waits(images):
        with PretendDevice("cuda") as gpu:
            images = images.to(gpu.device)
            denoise(images, mask=images > 0.2, backend="torch", tol=0, max_iter=1)
        return len(gpu.waits)

    assert waits(IMAGES[:1]) == waits(IMAGES)


@pytest.mark.parametrize("name", PROBLEMS)
def test_mps_is_never_asked_for_float64(name):
    with PretendDevice("mps") as gpu:
        result = solve(PROBLEMS[name](gpu.device), tol=0, max_iter=2)
        assert (result.x.device, result.backend) == (gpu.device, "torch")


@pytest.mark.parametrize("kind", ["cuda", "mps"])
@pytest.mark.parametrize("dtype", [torch.uint8, torch.uint16, torch.int32, torch.bfloat16])
def test_an_image_comes_back_on_its_device(kind, dtype):
    image, options = (IMAGES * 200).to(dtype), dict(backend="torch", tol=0, max_iter=2)
    with PretendDevice(kind) as gpu:
        result = denoise(image.to(gpu.device), **options)
        assert (result.device, result.dtype) == (gpu.device, dtype)
    torch.testing.assert_close(result.float(), denoise(image, **options).float(), rtol=0, atol=1)


@pytest.mark.parametrize("kind", ["cuda", "mps"])
def test_a_flat_solution_of_an_array_is_found_on_the_device(kind):
    image = IMAGES.double().numpy()
    with PretendDevice(kind) as gpu:
        result = denoise(image, 50.0, fidelity="l2", device=gpu.device, backend="torch")
    means = image.mean(axis=(2, 3), keepdims=True)
    np.testing.assert_allclose(result, np.broadcast_to(means, image.shape), rtol=1e-5)


def test_the_pretend_device_has_the_rules_of_a_real_one():
    with PretendDevice("mps") as gpu:
        there = torch.ones(2, device=gpu.device)
        with pytest.raises(RuntimeError, match="both"):
            there + torch.ones(2)
        with pytest.raises(TypeError, match="numpy"):
            np.sqrt(there)
        with pytest.raises(TypeError, match="float64"):
            there.sum(dtype=torch.float64)
        float(there.sum()), there[there > 0], there.cpu(), there.new_tensor([1.0])
    assert len(gpu.waits) == 4


def on_fake_cuda(value):
    """Copy a problem, or a part of one, with fake CUDA tensors in place of its own."""
    if isinstance(value, torch.Tensor):
        return torch.empty(value.shape, dtype=value.dtype, device="cuda")
    if type(value) in (list, tuple):
        return type(value)(map(on_fake_cuda, value))
    if isinstance(value, Problem | Function | LinearOperator):
        value = copy.copy(value)
        vars(value).update({name: on_fake_cuda(member) for name, member in vars(value).items()})
    return value


@pytest.mark.parametrize("name", ["tv-l1", "weight map", "batch", "smooth", "program", "stack"])
def test_a_block_and_its_measures_run_on_fake_cuda_tensors(name):
    """A fake tensor has no values, so reading one fails, as does mixing devices."""
    problem = PROBLEMS[name]("cpu")
    structure, size = structure_of(problem), problem._batch.size
    start, ones, chosen = structure.start(), np.ones(size), np.arange(size) == 0
    structure.sums(start, Steps(structure.batch, ones, ones))  # It reads the data's range once.
    with FakeTensorMode(allow_non_fake_inputs=True):
        vars(structure).update({key: on_fake_cuda(v) for key, v in vars(structure).items()})
        z, anchor, mean = (Point(*map(on_fake_cuda, start)) for _ in range(3))
        backend, steps = TorchBackend(structure), Steps(structure.batch, ones, ones)
        backend.enter(z, steps, chosen)
        backend.advance(z, Block(steps, chosen, np.array([1.5]), ones, anchor, mean))
        measures = (
            backend.sums(z, steps, chosen),
            self_centred_gap(structure.problem, z, steps, ones),
            stopping_gap(structure.problem, z, steps),
        )
    assert all(values.is_cuda and len(values) == size for values in measures)
