"""`unroll=K`: exactly K iterations, which autograd follows and the host never waits for."""

import numpy as np
import pytest
import torch
from torch._subclasses import FakeTensorMode

from torchpdhg import denoise, restore
from torchpdhg._solver import iteration
from torchpdhg.operators import Convolution, Downsample, gaussian_kernel
from torchpdhg.regularizers import HuberTV, NuclearTV

SIZE = (6, 8)
BLUR = Convolution(gaussian_kernel(0.5), SIZE)
DOWNSAMPLE = Downsample((12, 16), 2)
MODELS = [
    (0.05, dict(fidelity="l2")),
    (0.57, dict(fidelity="l1", joint_channels=True)),
    (0.05, dict(fidelity="l2", mask=np.arange(48).reshape(SIZE) % 7 > 0)),
    (0.3, dict(fidelity="huber", regularizer="huber_tv", bounds=(0.2, 0.8))),
    (0.05, dict(fidelity="poisson", regularizer="anisotropic_tv", spatial_dims=3)),
    (0.03, dict(fidelity="l2", regularizer="tgv")),
    (0.05, dict(fidelity="l2", regularizer=NuclearTV() + 0.5 * HuberTV())),
    (0.02, dict(operator=BLUR)),
    (0.02, dict(operator=DOWNSAMPLE, bounds=(0, 1))),
]


def picture(*leading):
    generator = torch.Generator().manual_seed(0)
    return 0.1 + 0.8 * torch.rand(*leading, *SIZE, generator=generator, dtype=torch.float64)


def call(image, weight, operator=None, **options):
    if operator is None:
        return denoise(image, weight, **options)
    return restore(image, operator, weight, **options)


@pytest.mark.parametrize(("weight", "options"), MODELS)
def test_passes_gradcheck(weight, options):
    weights = torch.tensor([weight, 2 * weight], dtype=torch.float64, requires_grad=True)
    inputs = picture(2, 2).requires_grad_(), weights
    assert torch.autograd.gradcheck(
        lambda *inputs: call(*inputs, unroll=5, **options), inputs, fast_mode=True
    )


def test_a_map_passes_every_check_of_autograd():
    inputs = picture()[:3, :3].requires_grad_(), (picture()[3:, :3] / 5).requires_grad_()

    def layer(image, weight):
        return denoise(image, weight, fidelity="l2", unroll=3)

    assert torch.autograd.gradcheck(layer, inputs, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(layer, inputs, fast_mode=True)


@pytest.mark.parametrize(("weight", "options"), MODELS)
def test_approaches_the_solution(weight, options):
    solution = call(picture(2), weight, tol=1e-5, **options)
    found = call(picture(2), weight, unroll=300, **options)
    torch.testing.assert_close(found, solution, atol=5e-3, rtol=0)


@pytest.mark.parametrize("count", [1, 7])
def test_runs_exactly_as_many_steps(monkeypatch, count):
    calls, step = [], iteration.step
    monkeypatch.setattr(iteration, "step", lambda *given: calls.append(1) or step(*given))
    denoise(picture(), unroll=count)
    assert len(calls) == count


@pytest.mark.parametrize(("weight", "options"), MODELS[:7])
def test_never_reads_a_value(weight, options):
    # A fake tensor has no values, and refuses to meet a tensor on another device.
    with FakeTensorMode(allow_non_fake_inputs=True):
        image = torch.empty(2, 3, *SIZE, device="meta", requires_grad=True)
        weights = torch.empty(2, device="meta", requires_grad=True)
        denoise(image, weights, unroll=2, **options).sum().backward()
    assert (image.grad.shape, weights.grad.shape) == (image.shape, weights.shape)


def test_restoration_never_reads_a_value():
    for operator in BLUR, DOWNSAMPLE:
        restored = restore(torch.empty(2, *SIZE, device="meta"), operator, 0.1, unroll=2)
        assert restored.shape == (2, *operator.in_shape)


def test_samples_are_independent(device):
    images, weights = picture(2, 1).to(device), torch.tensor([0.3, 1.0], device=device)
    together = denoise(images, weights, unroll=9)
    torch.testing.assert_close(together[1], denoise(images[1], weights[1], unroll=9))


def test_other_kinds_of_image_and_the_default_weight():
    array = (255 * picture(3)).byte().movedim(0, -1).numpy()
    found = denoise(array, channel_axis=-1, unroll=300)
    assert found.dtype == np.uint8
    np.testing.assert_allclose(found, denoise(array, channel_axis=-1, tol=1e-7), atol=2)


@pytest.mark.parametrize("count", [0, -1, 2.5, True])
def test_a_bad_count_is_refused(count):
    with pytest.raises(ValueError, match="unroll must be"):
        denoise(picture(), unroll=count)


def test_bad_values_are_caught_on_the_device():
    with pytest.raises(RuntimeError, match="weight must be finite and not negative"):
        denoise(picture(), torch.tensor(-1.0), unroll=1)
    with pytest.raises(RuntimeError, match="image must be finite"):
        denoise(picture() / 0, unroll=1)
