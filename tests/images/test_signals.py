"""Signals are solved directly: each solve here is allowed no iteration."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.imaging_reference import restoration_optimum
from tests.pretend import PretendDevice
from tests.reference import assert_certified, denoising_optimum
from torchpdhg import denoise, problems, solve
from torchpdhg import regularizers as R
from torchpdhg._images.denoising.signal import exact_start, has_exact_start
from torchpdhg.imaging import denoise_with_result

both_fidelities = pytest.mark.parametrize("fidelity", ["l1", "l2"])


def direct(signal, weight, fidelity, tol=1e-4, **model):
    x, result = denoise_with_result(
        signal, weight, fidelity=fidelity, spatial_dims=1, tol=tol, max_iter=0, **model
    )
    assert result.converged.all()
    return x, result


def signal_of(kind, length, seed=0):
    rng, time = np.random.default_rng(seed), np.linspace(0, 1, length)
    steps = np.repeat(rng.normal(size=length), 25)[:length]
    return {
        "noisy steps": steps + 0.3 * rng.normal(size=length),
        "steps": steps,
        "ties": rng.integers(0, 3, length) / 10,
        "ramp": time,
        "noise, then a wave": np.where(time < 0.1, rng.normal(size=length), np.sin(9 * time)),
    }[kind]


KINDS = ["noisy steps", "steps", "ties", "ramp", "noise, then a wave"]


@pytest.mark.parametrize(
    ("fidelity", "signal", "weight", "expected"),
    [
        ("l2", [5], 3, [5]),
        ("l2", [0, 1], 0.25, [0.25, 0.75]),
        ("l2", [0, 1], 0.75, [0.5, 0.5]),
        # A run moves by the weight over its length, for each neighbour.
        ("l2", [0, 0, 6, 6, 6, 0], 1.5, [0.75, 0.75, 5, 5, 5, 1.5]),
        ("l2", [0, 1, 2, 3, 4], 2, [1.5, 1.5, 2, 2.5, 2.5]),
        ("l2", [0, 4, 0, 2], [9, 0, 0.5, 9], [2, 2, 0.5, 1.5]),
        ("l2", [1, 2, 9], 1e300, [4, 4, 4]),
        ("l1", [5], 3, [5]),
        ("l1", [1, 2, 9], 1e300, [2, 2, 2]),
        # A bump goes if it is narrower than twice the weight, and in a tie it stays.
        ("l1", [0, 0, 9, 0, 0, 0, 1, 1, 0, 0], 0.75, [0, 0, 0, 0, 0, 0, 1, 1, 0, 0]),
        ("l1", [0, 0, 9, 0, 0, -9, 0], 0.5, [0, 0, 9, 0, 0, -9, 0]),
    ],
)
def test_solutions_worked_out_by_hand(fidelity, signal, weight, expected):
    np.testing.assert_allclose(direct(np.float64(signal), weight, fidelity)[0], expected, 1e-14)


@both_fidelities
@given(seed=st.integers(0, 10**6), kind=st.sampled_from(KINDS), length=st.integers(2, 60))
def test_maps_holes_and_spacing_agree_with_clarabel(fidelity, seed, kind, length):
    rng = np.random.default_rng(seed)
    signal, spacing = signal_of(kind, length, seed), rng.choice([1, 0.3])
    weight = rng.choice([0.05, 0.7, 5]) * rng.choice([0, 1, 1, 2.3], length)
    lam = rng.choice([0, 1, 1, 0.4], length)
    lam[rng.integers(length)] = 1
    x, _ = denoise_with_result(
        signal, weight, fidelity=fidelity, mask=lam, spacing=spacing, spatial_dims=1, max_iter=0
    )
    misfit = np.abs(x - signal) if fidelity == "l1" else (x - signal) ** 2 / 2
    objective = lam @ misfit + weight[:-1] @ np.abs(np.diff(x)) / spacing
    optimum = denoising_optimum([signal], fidelity, lam, weight, [spacing])
    assert objective == pytest.approx(optimum, rel=1e-6, abs=1e-7)


@both_fidelities
@pytest.mark.parametrize("kind", KINDS)
def test_one_weight_agrees_with_clarabel(fidelity, kind):
    signal = signal_of(kind, 300)
    _, result = direct(signal, None, fidelity, lam=0.4, spacing=2)
    assert_certified(result, denoising_optimum([signal], fidelity, 0.4, 1, [2]), 1e-10)


@both_fidelities
@pytest.mark.parametrize("kind", KINDS)
def test_long_signals_are_proven_at_any_weight(fidelity, kind):
    signal, rng = signal_of(kind, 5000), np.random.default_rng(1)
    for weight in 0, 1e-20, 0.1, 3, 100, 1e30:
        direct(signal, weight, fidelity, tol=1e-9)
        direct(np.float32(signal + 50), weight, fidelity)
        direct(signal + 1e7, weight * rng.random(5000), fidelity)
    direct(signal, 30 * rng.random(5000), fidelity, tol=1e-9, mask=rng.random(5000) < 0.5)


def test_an_outlier_leaves_no_rounding_behind():
    signal, weight = signal_of("noisy steps", 200), np.full(200, 0.5)
    solutions = [direct(np.r_[top, signal[1:]], weight, "l2")[0][1:] for top in (1e2, 1e15)]
    np.testing.assert_allclose(*solutions, atol=1e-13)


def test_a_start_that_float32_spoils_is_found_again_in_float64():
    # y grows to thousands of times lam, and then cannot hold its differences.
    signal, weight = np.linspace(0, 1, 50_000, dtype=np.float32), 10_000.3
    model = dict(mask=np.full(50_000, 0.7), spatial_dims=1, max_iter=0)
    assert not denoise_with_result(signal, weight, dtype=torch.float32, **model)[1].converged
    assert denoise_with_result(signal, weight, **model)[1].converged


@both_fidelities
def test_a_hole_is_bridged_by_a_ramp_over_its_cheapest_edges(fidelity):
    signal = np.array([0, 0, np.nan, np.nan, np.nan, 8, 8])
    low = 0.125 if fidelity == "l2" else 0
    for weight, shares in (0.25, [0.25, 0.5, 0.75]), ([1, 1, 0.25, 1, 0.25, 1, 1], [0, 0.5, 0.5]):
        x, _ = direct(signal, weight, fidelity, mask=~np.isnan(signal))
        np.testing.assert_allclose(x, low + (8 - 2 * low) * np.r_[0, 0, shares, 1, 1])


@both_fidelities
@pytest.mark.parametrize("regularizer", ["tv", "anisotropic_tv"])
def test_bounds_and_anisotropic_tv(fidelity, regularizer):
    signal, model = signal_of("noisy steps", 120), (fidelity, regularizer, (-0.1, 0.4))
    keywords = dict(zip(("fidelity", "regularizer", "bounds"), model, strict=True))
    problem = problems.denoising(signal, 1.3, spatial_dims=1, **keywords)
    assert has_exact_start(problem.task)
    x, y = exact_start(problem.task)
    optimum = restoration_optimum(np.eye(120), signal, 1.3, (120,), *model)
    assert_certified(solve(problem, x0=x, y0=y, max_iter=0), optimum, 1e-10)


@pytest.mark.parametrize(
    "model",
    [
        dict(joint_channels=True),
        dict(fidelity="huber"),
        dict(regularizer="huber_tv"),
        dict(regularizer=R.TV() + R.TGV()),
        dict(regularizer=type("Mine", (R.TV,), {})()),
        dict(spatial_dims=2),
    ],
)
def test_other_models_are_left_to_the_iteration(model):
    problem = problems.denoising(np.eye(2, 9), **dict(spatial_dims=1) | model)
    assert not has_exact_start(problem.task)


@both_fidelities
def test_a_batch_on_two_threads_gives_the_bits_of_each_signal_alone(fidelity, monkeypatch):
    monkeypatch.setattr("torchpdhg._images.denoising.signal.kernel_threads", lambda: 2)
    signals = np.float32([signal_of(kind, 8000, seed) for kind in KINDS for seed in (0, 1)])
    signals, weights = signals.reshape(5, 2, -1), [0.1, 3.3, 0, 100.7, 0.9]
    alone = [direct(pair, w, fidelity)[0] for pair, w in zip(signals, weights, strict=True)]
    np.testing.assert_array_equal(direct(signals, weights, fidelity)[0], alone)


@both_fidelities
def test_a_signal_on_a_device_is_solved_on_the_host(fidelity):
    signal, weight = torch.tensor(signal_of("noisy steps", 80)), torch.linspace(0, 2, 80)
    expected = denoise(signal, weight, fidelity=fidelity, spatial_dims=1)
    with PretendDevice("cuda") as pretend:
        there = signal.to(pretend.device), weight.to(pretend.device)
        x, _ = direct(*there, fidelity, backend="torch")
        assert x.device == pretend.device
        assert torch.equal(x.cpu(), expected)
