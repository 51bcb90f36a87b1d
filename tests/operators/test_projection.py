"""The projectors, their filters, and the search for the axis."""

import warnings

import numpy as np
import pytest
import torch

from tests.pretend import PretendDevice, vector_bytes
from torchpdhg._triton import check
from torchpdhg.operators import FanBeam, Radon, find_center
from torchpdhg.operators._norm import bracket_eigenvalue

DISCS = [(1.0, 22, 3, -4), (0.5, 8, -9, 5), (-0.7, 5, 12, -10)]  # value, radius, right and down
HALF, WHOLE = np.arange(0, 180, 1.5), np.arange(0, 360, 3.0)
rng = np.random.default_rng(0)


def discs(size=64):
    fine = (np.arange(8 * size) - 3.5) / 8 - size // 2
    image = sum(value * (np.hypot(fine - x, fine[:, None] - y) < r) for value, r, x, y in DISCS)
    return torch.tensor(image.reshape(size, 8, size, 8).mean((1, 3)))


def chords(theta, center, detectors, source=1e9, detector=0.0, spacing=1.0):
    """The discs' exact projections. Points are complex numbers, right + i·down."""
    turn = np.exp(-1j * np.radians(theta))
    start = -1j * source * turn
    end = ((np.arange(detectors)[:, None] - center) * spacing + 1j * detector) * turn
    unit = (end - start) / np.abs(end - start)
    return sum(
        2 * value * np.sqrt((r**2 - ((x + 1j * y - end) / unit).imag ** 2).clip(0))
        for value, r, x, y in DISCS
    )


@pytest.mark.parametrize(("source", "detector", "spacing"), [(60, 90, 2.0), (200, 0, 0.7)])
def test_a_fan_gives_the_chords_of_discs(source, detector, spacing):
    lengths = dict(source_distance=source, detector_distance=detector, detector_spacing=spacing)
    found = FanBeam((64, 64), WHOLE, 47.3, detectors=100, **lengths)(discs()).numpy()
    exact, left, right = (
        chords(WHOLE, c, 100, source, detector, spacing) for c in (47.3, 47.2, 47.4)
    )
    error, *of_shifted = (np.linalg.norm(found - rays) for rays in (exact, left, right))
    assert error < 0.015 * np.linalg.norm(exact)  # Pixels blur the rims.
    assert error < min(of_shifted)


def random_scanner(seed, size):
    rng = np.random.default_rng(seed)
    shape, count = rng.integers(size // 2, size, 2), rng.integers(1, size)
    span = rng.choice([30, 180, 360, 720])
    theta = (rng.random(count) if seed % 3 else np.arange(count) / count) * span
    detectors = int(rng.integers(size // 4, 2 * size))
    center = rng.uniform(0.1, 0.9) * detectors
    if seed % 2:
        return Radon(shape, theta, center, circle=seed % 4 == 1, detectors=detectors)
    lengths = dict(source_distance=size * rng.uniform(0.8, 4), detector_spacing=rng.uniform(0.3, 3))
    return FanBeam(shape, theta, center, detectors=detectors, **lengths)


@pytest.mark.parametrize(
    ("seed", "width"), [*((seed, None) for seed in range(8)), (1, 32), (3, 16)]
)
def test_the_kernels_equal_plain_torch(seed, width, monkeypatch):
    monkeypatch.setattr("torchpdhg.operators._projection.plain._SAMPLES_AT_ONCE", 2**16)
    A, generator = random_scanner(seed, 50), torch.Generator().manual_seed(0)
    for name, shape in ("project", A._size), ("back_project", A.out_shape[::-1]):
        x = torch.randn(1 if width else 5, *shape, dtype=torch.float64, generator=generator)
        with vector_bytes(width):
            found = getattr(A._make_engine("numba", x), name)(x)
        expected = getattr(A._make_engine("torch", x), name)(x)
        torch.testing.assert_close(found, expected, rtol=0, atol=1e-11)


def test_float32_loses_no_digits_far_from_the_axis():
    A = Radon((600, 600), [17.0, 71.0])
    y = torch.randn(A.out_shape, generator=torch.Generator().manual_seed(0))
    assert (A.adjoint(y) - A.adjoint(y.double())).abs().max() < 3e-6


@pytest.mark.parametrize("kind", [Radon, FanBeam])
def test_a_gpu_takes_the_triton_kernels(kind, monkeypatch):
    pytest.importorskip("triton")
    if not check.is_interpreted():
        assert kind._trial_differences(torch.float32, torch.device("cuda")) == []
        return
    monkeypatch.setattr(check, "verdicts", {})
    A = kind._trial()
    x = torch.rand(A.in_shape, generator=torch.Generator().manual_seed(0))
    with warnings.catch_warnings(action="error"), PretendDevice("cuda") as gpu:
        found = A(x.to(gpu.device)).cpu()
    assert list(check.verdicts.values()) == [True]
    torch.testing.assert_close(found, A(x))


def test_plain_torch_takes_over_from_kernels_that_fail(monkeypatch):
    pytest.importorskip("triton")
    monkeypatch.setattr(check, "verdicts", {})
    monkeypatch.setattr("torchpdhg.operators._projection.cuda.launch", lambda *_: None)
    A, x = Radon._trial(), torch.ones(4, 4)
    with pytest.warns(RuntimeWarning, match="differ"), PretendDevice("cuda") as gpu:
        found = A.adjoint(A(x.to(gpu.device))).cpu()
    torch.testing.assert_close(found, A.adjoint(A(x)))


def test_torch_func_follows_a_projection():
    A = Radon((4, 5), [10.0, 80.0], 1.5)
    matrix = A(torch.eye(20).reshape(20, 4, 5)).reshape(4, 5, 4, 2).permute(2, 3, 0, 1)
    torch.testing.assert_close(torch.func.jacrev(A)(torch.ones(4, 5)), matrix)


@pytest.mark.parametrize("seed", range(24))
def test_the_ramp_metric_keeps_its_bound(seed):
    A = random_scanner(seed, 48)
    metric = A._dual_metric()
    start = torch.randn(A.in_shape, generator=torch.Generator().manual_seed(0))
    assert bracket_eigenvalue(lambda x: A.adjoint(metric(A(x))), start, 0.3)[0] < metric.norm**2


def test_a_large_norm_is_safe_and_unroll_keeps_the_tight_one():
    A = Radon((192, 192), HALF)
    assert A.recorded_norm() < A.norm() < 1.06 * A.recorded_norm()


@pytest.mark.parametrize("theta", [HALF, WHOLE, 180 * rng.random(200) ** 2])
def test_filtered_back_projection_finds_the_discs(theta):
    A = Radon((64, 64), theta, 44.6, circle=False, detectors=96)
    error = A.filtered_back_projection(chords(theta, 44.6, 96)) - discs().numpy()
    assert np.abs(error).mean() < 0.035
    assert abs(error[24:40, 24:40].mean()) < 0.005


SCANS = {
    "half a turn": (HALF, 51.3, 90),
    "both ends": (np.linspace(-90, 90, 61), 40.8, 90),
    "few views": (HALF[::10], 38.6, 90),
    "a missing wedge": (HALF[:80], 47.4, 90),
    "uneven, overflowing": (180 * rng.random(150), 17.7, 40),
    "a whole turn, far off": (WHOLE, 6.4, 48),
    "a fan, overflowing": (WHOLE, 24.2, 40, 90),
}


@pytest.mark.parametrize("name", SCANS)
def test_the_axis_is_found_to_a_quarter_of_a_pixel(name):
    theta, center, *_ = SCANS[name]
    exact = chords(*SCANS[name])
    sinograms = exact + 2 + 0.3 * np.random.default_rng(0).normal(size=(2, *exact.shape))
    sinograms[:, 30], sinograms[0, :, 3], sinograms[1, 12] = np.nan, np.inf, 99
    assert find_center(sinograms, theta) == pytest.approx(center, abs=0.25)


def test_radians_get_a_warning():
    for call in (
        lambda theta: Radon((8, 8), theta),
        lambda theta: FanBeam((8, 8), theta, source_distance=20),
    ):
        with pytest.warns(UserWarning, match="degrees") as caught:
            call(np.radians(WHOLE))
        assert caught[0].filename == __file__
        with warnings.catch_warnings(action="error"):
            call(WHOLE), call([0, 1, 2])


MISTAKES = {
    "center must be one finite": lambda: Radon((8, 8), HALF, np.nan),
    "detectors must be": lambda: Radon((8, 8), HALF, detectors=2.5),
    "through the image": lambda: FanBeam((64, 64), source_distance=30),
    "one positive": lambda: FanBeam((8, 8), source_distance=30, detector_spacing=0),
    "angles last": lambda: find_center(chords(HALF, 40, 90).T, HALF),
    "shows nothing": lambda: find_center(np.ones((90, len(HALF))), HALF),
    "cannot tell": lambda: find_center(chords(HALF[:60], 15, 30), HALF[:60]),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_are_named(message):
    with pytest.raises(ValueError, match=message):
        MISTAKES[message]()
