"""Volumes on the Fourier kernels, and the metric, proof, gradient and weight of a wide blur."""

import re
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from scipy import ndimage
from skimage.restoration import richardson_lucy

from tests import imaging_reference as known
from tests.microscope import beads, cone, error
from tests.reference import assert_certified
from torchpdhg import restore
from torchpdhg._images.blur_noise import unexplained_noise
from torchpdhg._images.restoration.cpu.blur_metric import fuse_metric
from torchpdhg._images.restoration.cpu.operators import FusedOperator, fuse_operator
from torchpdhg.imaging import restore_with_result
from torchpdhg.operators import Convolution, _blur_metric

MODES = {"reflect": "reflect", "replicate": "nearest", "circular": "wrap", "zeros": "constant"}
SMALL = (4, 5, 6)


@pytest.fixture
def all_are_wide(monkeypatch):
    """Clarabel needs a small problem, and no small blur is wide."""
    monkeypatch.setattr(_blur_metric, "_WIDE", 0)


@pytest.mark.parametrize("boundary", MODES)
def test_the_fused_blur_of_volumes_is_scipys(boundary):
    rng = np.random.default_rng(0)
    kernel, (x, y) = rng.normal(size=(4, 7, 5)), np.float32(rng.normal(size=(2, 2, 15, 33, 67)))
    K = fuse_operator(Convolution(kernel, x.shape[1:], boundary))
    assert isinstance(K, FusedOperator)
    expected = ndimage.convolve(x.astype(float), kernel[None], mode=MODES[boundary])
    np.testing.assert_allclose(K(torch.from_numpy(x)), expected, atol=1e-4)
    back = K.adjoint(torch.from_numpy(y)).double().numpy()
    assert np.vdot(back, x) == pytest.approx(np.vdot(y, expected), rel=1e-4)


@pytest.mark.parametrize("boundary", ["circular", "reflect"])
def test_the_fused_metric_is_the_plain_one(boundary, all_are_wide):
    metric = Convolution(cone((4, 7, 6)), (15, 50, 45), boundary)._dual_metric()
    y = torch.randn(2, 15, 50, 45, generator=torch.Generator().manual_seed(0))
    gains = torch.stack([metric.gains, metric.gains.sqrt()]).float()
    fused = fuse_metric(metric, y)
    assert fused is not metric
    torch.testing.assert_close(fused(y, gains), metric(y, gains), atol=1e-4, rtol=0)


@pytest.mark.parametrize("boundary", MODES)
def test_the_metrics_norm_is_safe_and_tight(boundary, all_are_wide):
    kernel = np.random.default_rng(0).random(SMALL) * cone(SMALL)
    metric = Convolution(kernel, SMALL, boundary)._dual_metric()
    K = known.convolution(kernel, SMALL, boundary)
    M = known.matrix_of(lambda y: metric(torch.from_numpy(y)).numpy(), SMALL)
    np.testing.assert_allclose(M, M.T, atol=1e-12)
    exact = np.linalg.eigvalsh(K.T @ M @ K)[-1] ** 0.5
    assert exact * (1 - 1e-9) <= metric.norm <= 1.12 * exact


@pytest.mark.parametrize(
    ("boundary", "fidelity", "bounds"),
    [("reflect", "l2", None), ("circular", "poisson", (0, None))],
)
def test_the_optimum_is_clarabels(boundary, fidelity, bounds, all_are_wide):
    rng, kernel = np.random.default_rng(0), cone(SMALL)
    K = known.convolution(kernel, SMALL, boundary)
    data = rng.poisson(K @ (200 * (rng.random(len(K)) < 0.2))).reshape(SMALL) / 100
    blur = Convolution(kernel, SMALL, boundary)
    _, result = restore_with_result(
        data, blur, 0.003, fidelity=fidelity, bounds=bounds, backend="torch", tol=1e-4
    )
    optimum = known.restoration_optimum(
        K, data, 0.003, SMALL, fidelity, "tv", bounds or (None,) * 2
    )
    assert_certified(result, optimum, 1e-4)


def test_the_gradient_reaches_a_wide_kernel(all_are_wide):
    generator = torch.Generator().manual_seed(0)
    data, probe, move = torch.rand(3, *SMALL, dtype=torch.float64, generator=generator)

    model = dict(regularizer="huber_tv", regularizer_delta=1.0, tol=1e-8, backend="torch")

    def loss(kernel):
        blur = Convolution(kernel, SMALL)
        return (restore(data, blur, 0.01, **model) * probe).sum()

    kernel, move = torch.from_numpy(cone(SMALL)).requires_grad_(), 1e-3 * (move - 0.5)
    loss(kernel).backward()
    change = (loss(kernel.detach() + move) - loss(kernel.detach() - move)) / 2
    assert float((kernel.grad * move).sum()) == pytest.approx(float(change), rel=0.02)


def test_joint_channels_of_a_volume_with_tgv():
    data = torch.rand(2, 3, 5, 6, generator=torch.Generator().manual_seed(0))
    blur, model = (
        Convolution(cone((3, 3, 3))[1], (5, 6)),
        dict(regularizer="tgv", tol=0, spatial_dims=3),
    )
    plain, fused = (
        restore(data, blur, 0.01, joint_channels=True, max_iter=3, backend=backend, **model)
        for backend in ("torch", "numba")
    )
    torch.testing.assert_close(fused, plain, atol=1e-5, rtol=0)


def test_shot_noise_is_measured_at_its_mean():
    psf = cone((15, 25, 25))
    counts = np.float32(beads((24, 48, 48), psf)[1])[None]
    level = unexplained_noise(counts, counts >= 0, psf)
    assert level == pytest.approx(counts.mean() ** 0.5, rel=0.15)
    assert unexplained_noise(counts, counts >= 0, np.ones((1, 1, 1))) == 0


def test_the_manuals_lines_beat_richardson_lucy_on_the_bars(shared_data, tmp_path, monkeypatch):
    data, psf, truth = (
        tifffile.imread(shared_data / "microscopy" / f"bars_{part}.tif")
        for part in ("data", "kernel", "actual")
    )
    page = Path(__file__).resolve().parents[2] / "docs" / "microscopy.md"
    (lines,) = re.findall(r"^```py\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("cells.tif", data)
    tifffile.imwrite("psf.tif", psf)
    exec(lines, found := {})
    assert Path("cells.png").exists()
    best = richardson_lucy(data, psf / psf.sum(), 20, clip=False)  # The benchmark finds this count.
    assert error(found["sharp"], truth) < 0.9 * error(best, truth)
