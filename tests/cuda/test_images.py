"""The real kernels against plain torch: on a GPU, or else in Triton's interpreter."""

from functools import partial

import numpy as np
import pytest
import torch
from scipy import fft, ndimage

from tests.cuda.watch import DEVICE, Launch, interpreted_only, watching
from tests.pretend import PretendDevice
from torchpdhg import denoise, distributed, restore, solve
from torchpdhg._core.backend import Block
from torchpdhg._images.restoration.cuda.cosine import analyse, synthesise
from torchpdhg._images.restoration.cuda.operators import FusedOperator
from torchpdhg._images.selection import accelerate, fused
from torchpdhg._images.trial import adjoint_of
from torchpdhg._solve import structure_of
from torchpdhg._solver.comparison import measure_errors, trial_steps
from torchpdhg._triton import check
from torchpdhg.operators import Convolution, Custom, Downsample, Fourier, Radon, gaussian_kernel
from torchpdhg.problems import denoising, restoration
from torchpdhg.regularizers import NuclearTV

pytest.importorskip("triton")
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning:triton.runtime.interpreter")
ROUNDINGS = 50


def noise(*shape, dtype=torch.float64):
    return torch.from_numpy(np.random.default_rng(shape).random(shape)).to(DEVICE, dtype)


def with_zeros(*shape):
    return (noise(*shape) - 0.2).clamp(min=0)


def denoised(*shape, dtype=torch.float64, weight=0.3, **model):
    return denoising(noise(*shape, dtype=dtype), weight, **model)


def restored(K, *leading, **model):
    return restoration(K(noise(*leading, *K.in_shape)), K, 0.1, **model)


SIZE, JOINT = (6, 8), dict(joint_channels=True)
BLUR, SKEW = Convolution(gaussian_kernel(0.5), SIZE), Convolution(noise(2, 3), SIZE)
COILS = Fourier(noise(5, 6) > 0.4, noise(2, 5, 6) + 1j * noise(2, 6, 5).mT, complex_image=True)
PROBLEMS = {
    "past a tile": partial(denoised, 2, 1, 9, 65, dtype=torch.float32),
    "one pixel": partial(denoised, 2, 1, 1, fidelity="l2"),
    "signals": partial(denoised, 2, 513, spatial_dims=1, fidelity="huber", regularizer="huber_tv"),
    "maps": lambda: denoised(
        2, 3, 3, 5, weight=with_zeros(2, 1, 3, 5), mask=with_zeros(2, 3, 3, 5), **JOINT
    ),
    "many channels": partial(denoised, 2, 6, 3, 5, regularizer="anisotropic_tv", **JOINT),
    "volume": partial(
        denoised,
        2,
        3,
        4,
        5,
        spatial_dims=3,
        spacing=(2, 1, 0.7),
        fidelity="poisson",
        bounds=(0.2, 1),
    ),
    "thin volume": partial(denoised, 2, 1, 4, spatial_dims=3, regularizer="anisotropic_tv"),
    "tgv": partial(denoised, 2, 2, 5, 4, regularizer="tgv", dtype=torch.float32, **JOINT),
    "tgv volume": partial(denoised, 2, 3, 4, regularizer="tgv", spatial_dims=3, fidelity="l2"),
    "cosine filter": partial(restored, BLUR, 2, regularizer="tgv"),
    "fourier filter": partial(restored, Convolution(noise(2, 3), SIZE, "circular"), 2),
    "counts": partial(restored, SKEW, 2, fidelity="poisson", regularizer="tgv"),
    "mask": lambda: restored(BLUR, 2, mask=with_zeros(2, *SIZE), fidelity="l1", bounds=(0, 1)),
    "zoom": partial(restored, Downsample(SIZE, 2), 2, fidelity="huber"),
    "one coil": partial(restored, Fourier(noise(5, 6) > 0.4, complex_image=True), 2),
    "coils": partial(restored, COILS, 2),
    "tomography": partial(restored, Radon((6, 6), [0, 50, 100])),
    "mixed channels": partial(restored, Custom(lambda x: (x + x.flip(0)).mT, (2, 3, 4)), 2),
}


def errors_of(structure):
    errors = measure_errors(fused(structure, "triton"), structure, trial_steps(structure))
    return {name: error for name, error in errors.items() if not error <= ROUNDINGS}


@pytest.mark.parametrize("name", PROBLEMS)
def test_blocks_and_sums_agree_with_plain_torch(name):
    assert errors_of(structure_of(PROBLEMS[name]())) == {}


@pytest.mark.parametrize("name", ["maps", "volume", "tgv", "cosine filter", "mask"])
def test_a_backward_pass_agrees_with_plain_torch(name):
    assert errors_of(adjoint_of(PROBLEMS[name](), accelerate)) == {}


@pytest.mark.parametrize("boundary", ["reflect", "replicate", "circular", "zeros"])
@pytest.mark.parametrize(
    ("kernel", "shape"),
    [
        (noise(4), (2, 9)),
        (noise(3, 4), (3, 67)),
        (noise(4, 1) * noise(1, 3), (2, 9, 5)),
        (noise(2, 1, 1) * noise(3, 1) * noise(2), (2, 3, 4)),
    ],
    ids=["signal", "picture", "separable", "volume"],
)
def test_a_convolution_is_scipys_and_has_its_adjoint(boundary, kernel, shape):
    K, (x, y) = FusedOperator(Convolution(kernel, shape, boundary)), noise(2, *shape)
    mode = {"replicate": "nearest", "circular": "wrap", "zeros": "constant"}.get(boundary, boundary)
    weights = kernel.cpu().numpy()[(None,) * (len(shape) - kernel.ndim)]
    np.testing.assert_allclose(K(x).cpu(), ndimage.convolve(x.cpu(), weights, mode=mode))
    torch.testing.assert_close((K(x) * y).sum(), (x * K.adjoint(y)).sum())


@pytest.mark.parametrize("shape", [(1,), (7,), (2, 1), (5, 6), (4, 131), (2, 3, 5)])
def test_the_cosine_transform_is_scipys(shape):
    x, axes = noise(2, *shape), range(1, 1 + len(shape))
    for ours, theirs in (analyse, fft.dctn), (synthesise, fft.idctn):
        expected = theirs(x.cpu().numpy(), axes=axes, norm="ortho")
        np.testing.assert_allclose(ours(x, len(shape)).cpu(), expected, atol=1e-14)


@pytest.fixture
def unchecked(monkeypatch):
    """The check at first use has tests of its own, and takes long in the interpreter."""
    monkeypatch.setattr(check, "verdicts", {})
    monkeypatch.setattr(check, "_check", lambda *_: True)


@pytest.mark.parametrize("method", ["auto", "halpern", "rapdhg"])
def test_a_whole_solve_agrees_with_plain_torch(unchecked, method):
    problem = denoised(2, 1, 7, 9, weight=[0.02, 0.1], fidelity="l2", dtype=torch.float32)
    options = dict(method=method, tol=1e-2, check_every=3)
    found, plain = (solve(problem, backend=name, **options) for name in ("triton", "torch"))
    assert (found.backend, found.status) == ("triton", "converged")
    assert found.iterations.tolist() == plain.iterations.tolist()
    assert found.iterations[0] < found.iterations[1]
    torch.testing.assert_close((found.x, found.y), (plain.x, plain.y))
    torch.testing.assert_close(found.history.gap, plain.history.gap, rtol=1e-3, atol=1e-6)


def test_two_pixels_move_together_by_the_weight(unchecked):
    pair, options = torch.tensor([[0.0, 1.0]], device=DEVICE), dict(backend="triton", tol=1e-5)
    found = denoise(pair, 0.2, fidelity="l2", **options)
    torch.testing.assert_close(found, pair.new_tensor([[0.2, 0.8]]), rtol=0, atol=2e-3)
    # ½(2x − b)² has four times the curvature.
    found = restore(2 * pair, Convolution([[2.0]], (1, 2)), 0.2, **options)
    torch.testing.assert_close(found, pair.new_tensor([[0.05, 0.95]]), rtol=0, atol=2e-3)


def test_a_model_without_a_kernel_is_refused():
    with pytest.raises(ValueError, match="no kernel"):
        denoise(noise(3, 5, 5), 0.1, regularizer=NuclearTV(), backend="triton")


@interpreted_only
@pytest.mark.parametrize(
    ("K", "model"),
    [
        (None, dict(fidelity="huber")),
        (None, dict(regularizer="tgv")),
        (BLUR, {}),
        (SKEW, dict(fidelity="poisson")),
        (COILS, {}),
    ],
)
def test_a_solve_on_a_device_waits_once_per_block(unchecked, K, model):
    with PretendDevice("cuda") as gpu:
        data, marks = noise(*K.out_shape if K else SIZE).to(gpu.device), []
        problem = restoration(data, K, 0.1, **model) if K else denoising(data, 0.1, **model)

        def stop_at_the_third(_):  # The last check of a solve that runs out would try a proof.
            marks.append(len(gpu.waits))
            return len(marks) == 3

        result = solve(problem, tol=0, check_every=1, callback=stop_at_the_third)
        assert (result.backend, result.x.device) == ("triton", gpu.device)
    assert np.diff(marks).tolist() == [1, 1], gpu.waits[marks[0] :]


@interpreted_only
@pytest.mark.parametrize("regularizer", ["huber_tv", "tgv"])
def test_slabs_run_on_the_kernels(unchecked, regularizer):
    volume, found = noise(4, 5).float().numpy(), []
    with PretendDevice("cuda") as gpu:
        for device in gpu.device, "cpu":
            options = dict(regularizer=regularizer, tol=0, max_iter=2, device=device)
            result = distributed.denoise(volume, out := np.empty_like(volume), 0.1, **options)
            found.append((result.backend, out))
    assert [backend for backend, _ in found] == ["triton", "numba"]
    np.testing.assert_allclose(found[0][1], found[1][1], atol=1e-6)


@interpreted_only
@pytest.mark.parametrize(
    "build",
    [
        partial(denoised, 2, 9, 65, spatial_dims=3, weight=noise(2, 9, 65), mask=noise(2, 9, 65)),
        partial(restored, Convolution(gaussian_kernel(0.5), (9, 65)), regularizer="tgv"),
        partial(restored, Convolution(noise(2, 3), (9, 65)), 2),
    ],
)
def test_programs_share_nothing_that_is_written_and_stay_in_bounds(unchecked, build):
    structure = structure_of(build())
    backend, z, size = fused(structure, "triton"), structure.start(), structure.batch.size
    steps, active = trial_steps(structure), np.arange(size) == size - 1
    with watching() as log:
        backend.advance(z, Block(steps, active, np.ones(1), np.ones(size), z.copy(), z.copy()))
        backend.sums(z, steps, active)
    launches = [entry for entry in log if isinstance(entry, Launch)]
    assert min(len(launch.writes) for launch in launches) > 1
    for launch in launches:
        launch.assert_is_safe()


@interpreted_only
def test_the_last_voxel_of_a_vast_batch_is_addressed_exactly(monkeypatch):
    """Only the last program runs, and it touches no memory but the small tables."""
    from triton.runtime import interpreter

    from torchpdhg._triton import kernel

    structure = structure_of(denoised(3, 2, 2, 2, spatial_dims=3))
    backend, z, side = fused(structure, "triton"), structure.start(), 2048
    written, builder = [], interpreter.InterpreterBuilder

    def encode(argument, words, original=kernel._encode):
        if not (isinstance(argument, torch.Tensor) and argument.ndim > 3):
            return original(argument, words)
        vast = torch.empty(*argument.shape[:-3], side, side, side, device="meta").to(argument.dtype)
        first, kind = len(words), original(vast, words)
        words[first] = argument
        return kind

    def load(self, pointers, mask, *rest, original=builder.create_masked_load):
        if pointers.data.size > 1:
            mask = type(mask)(np.zeros_like(mask.data), mask.dtype)
        return original(self, pointers, mask, *rest)

    def last_program(self, *_):
        self.grid_idx = (3 * side * (side // 8) * (side // 64) - 1, 0, 0)

    monkeypatch.setattr(kernel, "_encode", encode)
    monkeypatch.setattr(builder, "create_masked_load", load)
    monkeypatch.setattr(builder, "create_masked_store", lambda _, at, *__: written.append(at.data))
    monkeypatch.setattr(builder, "set_grid_idx", last_program)
    backend.advance(z, Block(trial_steps(structure), np.ones(3, bool), np.ones(1), np.ones(3)))
    last = {int(addresses.max()) for addresses in written}
    assert z.x.data_ptr() + 8 * (3 * side**3 - 1) in last
    assert z.y.data_ptr() + 8 * (9 * side**3 - 1) in last
