"""Each route of the nonuniform transform against the direct sum, and solves with it."""

import multiprocessing
import pickle
import sys
from types import SimpleNamespace

import cvxpy as cp
import finufft
import numpy as np
import pytest
import torch

from tests import imaging_reference as known
from tests.pretend import PretendDevice
from tests.reference import minimum
from tests.scans import coils_and_image, spokes
from torchpdhg import regularizers as R
from torchpdhg import restore
from torchpdhg.imaging import restore_with_result
from torchpdhg.operators import Fourier, NonuniformFourier, _gridding

SIZE, rng = (6, 7), np.random.default_rng(0)
POINTS = spokes(5, 6)
MAPS, IMAGE = coils_and_image(SIZE, 2)
PARTS = torch.tensor(np.stack([IMAGE.real, IMAGE.imag]))
MATRIX = known.nonuniform_fourier(POINTS, SIZE, MAPS, complex_image=True)
DATA = (MATRIX @ PARTS.numpy().ravel() + 0.05 * rng.normal(size=len(MATRIX))).view(complex)
DATA = DATA.reshape(2, *POINTS.shape[:-1])


def scanner(maps=MAPS):
    return NonuniformFourier(POINTS, SIZE, maps, complex_image=True)


def assert_is_the_direct_sum(shape, dtype, device="cpu"):
    points = np.random.default_rng(1).uniform(-0.5, 0.5, (30, len(shape))) * shape
    points[:2] = np.outer([-0.5, 0.5], shape)
    A, generator = NonuniformFourier(points, shape), np.random.default_rng(2)
    pixels = np.indices(shape).reshape(len(shape), -1).T - np.array(shape) // 2
    waves = np.exp(-2j * np.pi * (points / shape) @ pixels.T) / np.sqrt(len(pixels))
    x, y = generator.normal(size=(2, *shape)), generator.normal(size=(2, 30, 2))
    pairs = (
        (A.apply, x, (x.reshape(2, -1) @ waves.T).view(float)),
        (A.adjoint, y, ((y @ [1, 1j]) @ waves.conj()).real),
    )
    for product, given, expected in pairs:
        found = product(torch.tensor(given, dtype=dtype).to(device)).cpu().reshape(2, -1).numpy()
        error = np.linalg.norm(found - expected) / np.linalg.norm(expected)
        assert error < max(100, 2 * max(shape)) * torch.finfo(dtype).eps


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("shape", [(9,), (1, 6), (130, 128), (5, 6, 4)])
def test_finufft_and_the_torch_route_give_the_direct_sum(shape, dtype, monkeypatch):
    assert_is_the_direct_sum(shape, dtype)
    monkeypatch.setitem(sys.modules, "finufft", None)
    monkeypatch.setattr(_gridding, "_ENTRIES_AT_ONCE", 2000)
    with pytest.warns(UserWarning, match=r"pip install 'torchpdhg\[mri\]'"):
        assert_is_the_direct_sum(shape, dtype)


def test_cuda_takes_cufinufft_if_it_is_installed(monkeypatch):
    """finufft stands in for it, since their plans take the same arguments."""
    kinds = []

    def plan(kind, size, *, gpu_device_id, gpu_stream, **options):
        inner = finufft.Plan(kind, size, nthreads=1, **options)
        kinds.append((kind, gpu_device_id, gpu_stream))
        return SimpleNamespace(
            setpts=lambda *points: inner.setpts(*(p.cpu().numpy() for p in points)),
            execute=lambda data, out: out.copy_(torch.tensor(inner.execute(data.cpu().numpy()))),
        )

    monkeypatch.setitem(sys.modules, "cufinufft", SimpleNamespace(Plan=plan))
    monkeypatch.setattr(torch.cuda, "current_stream", lambda _: SimpleNamespace(cuda_stream=7))
    with PretendDevice("cuda") as pretend:
        assert_is_the_direct_sum((5, 8), torch.float32, pretend.device)
    assert kinds == [(2, 0, 7), (1, 0, 7)]


def test_a_solve_runs_on_a_device_without_a_library():
    data, model = torch.tensor(DATA).cfloat(), dict(regularizer=R.Wavelet(), tol=0, max_iter=10)
    with PretendDevice("mps") as pretend:
        found = restore(data.to(pretend.device), scanner(), 0.05, **model)
        assert found.device == pretend.device
    expected = restore(data, scanner(), 0.05, **model)
    np.testing.assert_allclose(found.numpy(), expected, atol=1e-4)


def test_on_the_grid_it_is_fourier_and_has_a_density_of_one():
    grid = np.moveaxis(np.indices(SIZE), 0, -1) - np.array(SIZE) // 2
    A = NonuniformFourier(grid, SIZE, MAPS, complex_image=True)
    torch.testing.assert_close(A(PARTS), Fourier(np.ones(SIZE), MAPS, complex_image=True)(PARTS))
    np.testing.assert_allclose(A.trajectory.density(), 1, atol=1e-5)


def test_the_density_is_its_formula_and_the_metric_has_a_safe_norm():
    rows = known.nonuniform_fourier(POINTS, SIZE).reshape(-1, 2, 42).swapaxes(1, 2) @ [1, 1j]
    density = (np.abs(rows @ rows.conj().T) ** 2).sum(1)
    np.testing.assert_allclose(scanner().trajectory.density().ravel(), density, rtol=1e-4)
    metric = scanner(3 * MAPS)._dual_metric()
    roots = metric.gains.sqrt().expand(2, *POINTS.shape).reshape(-1, 1).numpy()
    assert 1 <= metric.norm / np.linalg.norm(3 * roots * MATRIX, 2) < 1.3


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_a_solve_without_one_spoke_proves_the_optimum(dtype):
    kept = np.arange(5)[:, None] != 3
    x, rows = cp.Variable((2, 42)), np.broadcast_to(kept[..., None], (2, *POINTS.shape)).ravel()
    misfit = MATRIX[rows] @ cp.vec(x, "C") - DATA.view(float).ravel()[rows]
    penalty = cp.sum(cp.norm(x @ known.wavelet(SIZE, "db2", 1).T, 2, axis=0))
    least = minimum(cp.sum_squares(misfit) / 2 + 0.05 * penalty)
    data, model = np.where(kept, DATA, np.nan).astype(dtype), dict(regularizer=R.Wavelet("db2"))
    image, result = restore_with_result(data, scanner(), 0.05, mask=kept, **model)
    assert (image.dtype, image.shape) == (dtype, SIZE)
    assert result.gap <= 1e-4
    assert result.objective * (1 - result.gap) <= least * (1 + 1e-6)
    assert least * (1 - 1e-6) <= result.objective


def test_density_compensation_shortens_a_solve_and_the_noise_is_found(monkeypatch):
    image = coils_and_image((32, 32))[1]
    A = NonuniformFourier(spokes(24, 32), (32, 32), complex_image=True)
    data = A(torch.tensor(np.stack([image.real, image.imag])).float())
    data += 0.1 * torch.randn(data.shape, generator=torch.Generator().manual_seed(0))
    chosen = restore_with_result(data, A, "auto", tol=0, max_iter=0)[1]
    assert float(chosen.noise) == pytest.approx(0.1, rel=0.2)
    model = dict(regularizer=R.Wavelet(), tol=0)
    fast = restore_with_result(data, A, 0.02, max_iter=20, **model)[1]
    monkeypatch.setattr(NonuniformFourier, "_dual_metric", lambda _: None)
    assert fast.objective < restore_with_result(data, A, 0.02, max_iter=30, **model)[1].objective


@pytest.mark.parametrize("options", [dict(tol=1e-6), dict(unroll=5)])
def test_gradients_reach_the_data_the_maps_and_the_weight(options):
    def loss(data, maps, weight):
        image = restore(data, scanner(maps), weight, regularizer=R.Wavelet("haar", 1), **options)
        return (image - 0.4).abs().square().sum()

    maps = MAPS * np.linspace(1, 1.2, 42).reshape(SIZE)  # The norm has a corner where they tie.
    values = [torch.tensor(DATA), torch.tensor(maps), torch.tensor(0.2).double()]
    leaves = [value.clone().requires_grad_() for value in values]
    gradients = torch.autograd.grad(loss(*leaves), leaves)
    moves = [gradient / gradient.norm() for gradient in gradients]
    ends = [
        loss(*(v + step * m for v, m in zip(values, moves, strict=True))) for step in (1e-3, -1e-3)
    ]
    slope = sum(gradient.norm() for gradient in gradients)
    assert float(slope) == pytest.approx(float(ends[0] - ends[1]) / 2e-3, rel=5e-3)


def test_it_serves_torch_func_and_can_be_sent_to_a_worker():
    A, data = scanner(), torch.tensor(np.stack([DATA, 2 * DATA]))
    unrolled = torch.vmap(lambda y: restore(y, A, 0.1, unroll=2))(data)
    torch.testing.assert_close(unrolled, restore(data, A, 0.1, unroll=2))
    twin = pickle.loads(pickle.dumps(A))
    np.testing.assert_allclose(torch.func.jacrev(twin)(PARTS).reshape(-1, 84), MATRIX, atol=1e-13)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_threads_change_no_bit_and_a_forked_child_can_solve():
    A = NonuniformFourier(spokes(8, 128), (128, 128), np.ones((3, 128, 128)))
    data, before = A(torch.ones(128, 128)), torch.get_num_threads()
    alone = A.adjoint(data)
    torch.set_num_threads(2)
    try:
        assert torch.equal(A.adjoint(data), alone)
        child = multiprocessing.get_context("fork").Process(
            target=restore, args=(data, A, 0.1), kwargs=dict(tol=0, max_iter=1, backend="torch")
        )
        child.start()
        child.join(60)
        child.kill()
        assert (child.exitcode, torch.get_num_threads()) == (0, 2)
    finally:
        torch.set_num_threads(before)


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ((POINTS + 3, SIZE), "cycles per field of view"),
        ((POINTS * np.nan, SIZE), "NaN"),
        ((POINTS.T, SIZE), r"needs shape \(..., 2\)"),
        ((POINTS @ [1, 1j], SIZE), "stack"),
        ((POINTS, (6, 0)), "one signal, image or volume"),
        ((POINTS, SIZE, MAPS[0]), "coil_maps needs shape"),
        ((torch.ones(3, 2, requires_grad=True), SIZE), "no gradient"),
    ],
)
def test_bad_input(arguments, complaint):
    with pytest.raises((ValueError, TypeError), match=complaint):
        NonuniformFourier(*arguments)


@pytest.mark.parametrize(("reach", "factor"), [(0.5, "n$"), (1, "n/2$"), (np.pi, "n/2π")])
def test_other_units_get_a_warning(reach, factor):
    with pytest.warns(UserWarning, match=f"multiply them by {factor}") as caught:
        NonuniformFourier(POINTS / 3 * reach, (64, 64))
    assert caught[0].filename == __file__
