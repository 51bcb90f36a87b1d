"""The certificate and the step rule of denoising."""

import numpy as np
import pytest
import skimage.data
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.reference import assert_certified, camera, denoising_optimum, total_variation
from torchpdhg import Problem, problems, solve
from torchpdhg.functions import L1, L21
from torchpdhg.operators import Gradient

rng = np.random.default_rng(0)
PICTURE, COLOUR, VOLUME = rng.random((9, 11)), rng.random((3, 6, 7)), rng.random((4, 5, 6))
MASK, MAP = rng.random(PICTURE.shape) > 0.3, rng.uniform(0.2, 1, PICTURE.shape)


def test_the_sample_reaches_the_published_optimum_within_300_iterations():
    result = solve(problems.denoising(skimage.data.camera()))
    assert_certified(result, 9948.8726, 1e-4)
    assert result.iterations <= 300
    assert result.backend == "numba"


@pytest.mark.parametrize("backend", ["torch", "numba"])
@pytest.mark.parametrize("fidelity", ["l1", "l2"])
@pytest.mark.parametrize(
    ("image", "arguments", "reference"),
    [
        (PICTURE, dict(lam=1.9), dict(lam=1.9)),
        (PICTURE, dict(weight=0.4, mask=MASK), dict(weight=0.4, lam=MASK)),
        (PICTURE, dict(lam=3, mask=MAP), dict(lam=3 * MAP)),
        (PICTURE, dict(weight=MAP * MASK), dict(weight=MAP * MASK)),
        (COLOUR, dict(weight=0.6, joint_channels=True), dict(weight=0.6)),
        (
            VOLUME,
            dict(weight=0.3, spatial_dims=3, spacing=(2, 1, 0.5)),
            dict(weight=0.3, spacing=(2, 1, 0.5)),
        ),
    ],
    ids=["lam", "mask", "fidelity weights", "weight map", "joint", "volume"],
)
def test_matches_clarabel(image, arguments, reference, fidelity, backend):
    result = solve(
        problems.denoising(image, fidelity=fidelity, **arguments), tol=1e-6, backend=backend
    )
    channels = image if image is COLOUR else [image]
    assert_certified(result, denoising_optimum(channels, fidelity, **reference), 1e-6)


def test_separate_channels_add_up_to_one_sample():
    result = solve(problems.denoising(COLOUR, 0.6), tol=1e-6)
    assert result.objective.shape == ()
    assert_certified(result, sum(denoising_optimum([c], "l1", weight=0.6) for c in COLOUR), 1e-6)


def test_a_problem_built_from_the_parts_is_recognised():
    problem = Problem(L1(1.9, offset=PICTURE), L21(), Gradient(PICTURE.shape))
    result = solve(problem)
    assert result.backend == "numba"
    assert_certified(result, denoising_optimum([PICTURE], "l1", lam=1.9), 1e-4)


def test_a_ramp_has_the_variation_worked_out_on_paper():
    ramp = np.tile(np.arange(5.0), (6, 1))  # 6 rows of 4 steps, each 1/0.1 steep
    assert solve(
        problems.denoising(ramp, 1, spacing=0.1), max_iter=0, x0=ramp
    ).objective == pytest.approx(240)


@given(st.integers(0, 2**31), st.sampled_from([0.3, 1.0, 1.9, 4.0]), st.booleans())
def test_the_gap_is_valid_at_every_iterate_with_outliers(seed, lam, masked):
    rng = np.random.default_rng(seed)
    image = rng.random((18, 18), np.float32)
    row, column = rng.integers(0, 16, 2)
    image[row, column : column + rng.integers(1, 3)] = rng.uniform(20, 300)
    image[tuple(rng.integers(0, 18, 2))] = -50
    mask = rng.random(image.shape) > 0.2 if masked else None
    history = solve(
        problems.denoising(image, lam=lam, mask=mask), tol=0, max_iter=100, check_every=3
    ).history
    optimum = denoising_optimum([image], "l1", lam=lam * (mask if masked else 1))
    assert history.gap.isfinite().all()
    assert (history.objective * (1 - history.gap) <= optimum * (1 + 1e-7)).all()


@pytest.mark.parametrize("iterations", [1, 10, 100])
def test_float32_reports_the_true_objective_and_a_valid_gap(iterations):
    image = np.float32(camera(24))
    result = solve(problems.denoising(image), tol=0, max_iter=iterations)
    x = result.x.double().numpy()
    assert result.objective == pytest.approx(
        1.9 * abs(x - image).sum() + total_variation(x), rel=1e-12
    )
    assert result.gap.isfinite()
    assert result.objective * (1 - result.gap) <= denoising_optimum([image], "l1", lam=1.9)


def with_hot_pixels(image, value):
    image = image.copy()
    image[[5, 40, 77, 100, 127], [90, 13, 64, 101, 0]] = value
    return image


@pytest.mark.parametrize(
    "change",
    [
        lambda image: np.float32(image * 1e-12),
        lambda image: np.float32(image * 1e12),
        lambda image: np.float32(image + 200),
        lambda image: np.float32(image - 1e4),
        lambda image: np.uint16(256 * image + 100),
        lambda image: np.uint16(128 * image + 60000),
        lambda image: np.float32(with_hot_pixels(image, 300)),
        lambda image: np.float32(with_hot_pixels(image, -1e4)),
        lambda image: np.uint16(with_hot_pixels(128 * image + 500, 65535)),
    ],
    ids=["tiny", "huge", "offset", "far offset", "12 bit", "faint", "hot", "dead", "faint and hot"],
)
@pytest.mark.parametrize("lam", [1.9, 0.8])
def test_scale_offset_and_hot_pixels_need_no_tuning(change, lam):
    picture = np.round(128 * camera(128)) / 128  # so that every change holds the same picture
    ordinary = solve(problems.denoising(np.float32(picture), lam=lam))
    changed = solve(problems.denoising(change(picture), lam=lam))
    assert changed.converged
    assert changed.iterations <= 1.5 * ordinary.iterations


@pytest.mark.parametrize(("fidelity", "centre"), [("l1", np.median), ("l2", np.mean)])
def test_a_huge_weight_leaves_the_median_or_the_mean(fidelity, centre):
    result = solve(problems.denoising(PICTURE, 1e6, fidelity=fidelity))
    assert result.converged
    torch.testing.assert_close(result.x, torch.full_like(result.x, centre(PICTURE)))


def test_iterating_past_rounding_keeps_the_solution():
    problem = problems.denoising(np.float32(camera(256)[:8, :8]), fidelity="l2")
    history = solve(problem, tol=0, max_iter=6000).history
    assert history.gap[2:].max() < 1e-5


@pytest.mark.parametrize("method", ["auto", "rapdhg", "halpern"])
def test_small_images_that_are_nearly_flattened_converge(method):
    batch = np.random.default_rng(0).random((6, 1, 8, 38))
    result = solve(problems.denoising(batch, 1.5), method=method, tol=1e-5, max_iter=6000)
    assert result.converged.all()
    assert result.iterations.max() > 1500 or method != "auto"
    alone = solve(problems.denoising(batch[0], 1.5), method=method, tol=1e-5)
    torch.testing.assert_close(alone.x, result.x[0], rtol=0, atol=1e-9)


@pytest.mark.parametrize("weight", [0.2, 0.3])
def test_a_gap_that_rounding_holds_up_ends_as_stalled(weight):
    kept = np.random.default_rng(0).random((16, 16)) < 0.5
    problem = problems.denoising(np.float32(camera(16) + 3), weight, fidelity="l2", mask=kept)
    assert solve(problem, tol=1e-6, max_iter=50_000).status == "stalled"
