"""Reconstructions: their optimum, their first iterations, their gradient, and a real scan."""

import re
from pathlib import Path

import numpy as np
import pytest
import torch
from skimage import data, transform

from tests import imaging_reference as known
from tests.pretend import PretendDevice
from torchpdhg import io, restore
from torchpdhg._triton import check
from torchpdhg.imaging import restore_with_result
from torchpdhg.operators import FanBeam, Radon
from torchpdhg.regularizers import Wavelet
from torchpdhg.regularizers._wavelet_transform import WaveletTransform

SHAPE, THETA, rng = (10, 10), np.arange(0, 360, 25), np.random.default_rng(0)
TRUTH = np.pad(np.array([[1.0, 0.3], [0.3, 0.6]]).repeat(3, 0).repeat(3, 1), 2)
FAN = FanBeam(SHAPE, THETA, 5.4, source_distance=20, detectors=12)
MATRIX = known.rays(SHAPE, THETA, 5.4, 12, distance=20)
SINOGRAM = np.abs((MATRIX @ TRUTH.ravel()).reshape(12, -1) + 0.1 * rng.normal(size=FAN.out_shape))
SINOGRAM *= MATRIX.sum(1).reshape(12, -1) > 0.5  # No count can come from outside the image.
WEIGHTS = rng.uniform(0.1, 1, SINOGRAM.shape) * (np.arange(12) != 4)[:, None]


@pytest.mark.parametrize(
    "model",
    [
        dict(bounds=(0, None)),
        dict(regularizer="tgv"),
        *(dict(fidelity=name) for name in ("l1", "huber", "poisson")),
    ],
)
def test_the_proof_holds_clarabels_optimum(model):
    _, result = restore_with_result(SINOGRAM, FAN, 0.5, tol=1e-3, max_iter=1000, **model)
    optimum = known.restoration_optimum(MATRIX, SINOGRAM, 0.5, SHAPE, **model)
    assert result.converged
    assert result.objective * (1 - result.gap) <= optimum <= result.objective * (1 + 1e-7)


def test_rays_have_weights_and_dead_ones_may_be_nan():
    _, result = restore_with_result(np.where(WEIGHTS, SINOGRAM, np.nan), FAN, 0.2, mask=WEIGHTS)
    roots = np.sqrt(WEIGHTS)
    optimum = known.restoration_optimum(roots.reshape(-1, 1) * MATRIX, roots * SINOGRAM, 0.2, SHAPE)
    assert result.converged
    assert result.objective * (1 - result.gap) <= optimum <= result.objective * (1 + 1e-7)


def test_a_slice_goes_as_alone_on_either_back_end():
    stack = torch.tensor(np.stack([SINOGRAM, 9 * SINOGRAM[::-1]]))[:, None]
    together, result = restore_with_result(stack, FAN, 0.5, tol=1e-3, backend="torch")
    assert result.iterations[0] != result.iterations[1]
    for image, sinogram in zip(together, stack, strict=True):
        torch.testing.assert_close(image, restore(sinogram, FAN, 0.5, tol=1e-3))


def test_the_gradient_matches_differences():
    sinogram, direction = torch.tensor(SINOGRAM), torch.tensor(rng.normal(size=SINOGRAM.shape))

    def loss(sinogram):
        return (restore(sinogram, FAN, 0.5, tol=1e-7) - torch.tensor(TRUTH)).square().sum()

    slope = (loss(sinogram + 1e-3 * direction) - loss(sinogram - 1e-3 * direction)) / 2e-3
    (gradient,) = torch.autograd.grad(loss(sinogram.requires_grad_()), sinogram)
    assert float((gradient * direction).sum() / slope) == pytest.approx(1, rel=0.02)


def test_twenty_iterations_give_the_picture():
    truth = torch.tensor(transform.resize(data.shepp_logan_phantom(), (64, 64))).float()
    scanner = Radon(truth.shape, np.arange(0, 180, 4))
    noise = torch.randn(scanner.out_shape, generator=torch.Generator().manual_seed(0))
    sinogram = scanner(truth) + 0.15 * noise
    early = restore(sinogram, scanner, 0.7, tol=0, max_iter=20)
    final, result = restore_with_result(sinogram, scanner, 0.7)
    assert abs(20 * torch.log10((early - truth).norm() / (final - truth).norm())) < 0.2
    assert result.converged
    assert result.iterations <= 170


@pytest.mark.parametrize("theta", [np.arange(0, 360, 18), np.arange(40) * 222.5 % 360])
def test_views_that_differ_are_not_taken_for_noise(theta):
    truth = torch.tensor(transform.resize(data.camera(), (32, 32)))
    scanner = 2 * FanBeam(truth.shape, theta, source_distance=64)
    noise = np.random.default_rng(0).normal(0, 0.5, scanner.out_shape)
    _, result = restore_with_result(scanner(truth).numpy() + noise, scanner, "auto", tol=0.1)
    assert 0.4 < result.noise < 0.8


def test_a_lone_wavelet_takes_one_transform_for_each_projection(monkeypatch):
    cp, calls, apply = pytest.importorskip("cvxpy"), [], WaveletTransform._apply
    W = WaveletTransform([0.5**0.5] * 2, SHAPE, 2, 1)(torch.eye(100).double().reshape(-1, *SHAPE))
    x = cp.Variable(100)
    misfit, size = MATRIX @ x - SINOGRAM.ravel(), cp.norm1(W.flatten(1).T.numpy() @ x)
    optimum = cp.Problem(cp.Minimize(cp.sum_squares(misfit) / 2 + size / 2)).solve(cp.CLARABEL)
    options = dict(regularizer=Wavelet("haar", 1), tol=1e-3)
    _, result = restore_with_result(SINOGRAM, FAN, 0.5, **options)
    assert result.converged
    assert result.objective * (1 - result.gap) <= optimum <= result.objective * (1 + 1e-7)

    monkeypatch.setattr(WaveletTransform, "_apply", lambda W, x: calls.append(0) or apply(W, x))
    restore(SINOGRAM, FAN, 0.5, **options)
    assert len(calls) < 5 * result.iterations


def test_the_manual_reconstructs_a_tooth(shared_data, tmp_path, monkeypatch):
    pytest.importorskip("h5py")
    page = (Path(__file__).parents[2] / "docs" / "ct.md").read_text("utf-8")
    lines = re.search(r"```py\n(.*?)```", page, re.DOTALL)[1]
    monkeypatch.chdir(tmp_path)
    lines = lines.replace('"scan.h5"', repr(str(shared_data / "ct" / "tooth.h5")))
    exec(lines, found := {})
    slices, scanner, sinograms = (
        io.read_image("slices.tif").pixels,
        found["scanner"],
        found["sinograms"],
    )
    assert slices.shape == (2, 640, 640)
    # About a wrong axis, no image explains the data, and edges ring below zero.
    misfit = scanner(torch.tensor(slices)).numpy() - sinograms
    assert np.linalg.norm(misfit) < 0.015 * np.linalg.norm(sinograms)
    negative = [
        Radon((640, 640), found["theta"], found["center"] + shift)
        .filtered_back_projection(sinograms[0])[120:520, 120:520]
        .clip(max=0)
        .sum()
        for shift in (-0.75, 0, 0.75)
    ]
    assert np.argmax(negative) == 1


def test_a_subclass_does_not_inherit_the_filter():
    class Amplified(Radon):
        def _apply(self, x):
            return 5 * super()._apply(x)

        def _adjoint(self, y):
            return 5 * super()._adjoint(y)

    scanner = Radon(SHAPE, THETA)
    sinogram = 5 * scanner(torch.tensor(TRUTH))
    own, scaled = (restore(sinogram, K, 5.0) for K in (Amplified(SHAPE, THETA), 5 * scanner))
    torch.testing.assert_close(own, scaled, rtol=0, atol=1e-3)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_gpu_reconstructs_on_kernels_that_pass_their_checks():
    pytest.importorskip("triton")
    if not check.is_interpreted():
        pytest.skip("only the interpreter can run kernels on a pretend device")
    scanner, options = Radon((4, 4), [20, 115]), dict(tol=0, max_iter=1)
    sinogram = scanner(torch.eye(4))
    with PretendDevice("cuda") as gpu:
        found = restore(sinogram.to(gpu.device), scanner, 0.1, **options).cpu()
    torch.testing.assert_close(found, restore(sinogram, scanner, 0.1, **options))
