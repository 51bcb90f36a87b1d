"""Implicit gradients, against values on paper and finite differences of tight solves."""

import math
import tracemalloc

import numpy as np
import pytest
import skimage.data
import torch
from torch.autograd import forward_ad

from torchpdhg import ConvergenceWarning, denoise, restore
from torchpdhg._images.gradient import implicit
from torchpdhg.operators import (
    Convolution,
    Custom,
    Downsample,
    Fourier,
    Mask,
    gaussian_kernel,
    motion_kernel,
)
from torchpdhg.regularizers import NuclearTV

SIZE = (7, 9)
KEPT = torch.arange(63).reshape(SIZE) % 5 > 0
BLUR = Convolution(gaussian_kernel(0.6), SIZE)


def noise(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def picture(*shape):
    step = torch.arange(shape[-1]) > shape[-1] // 2
    return 0.3 + 0.4 * step + 0.08 * noise(*shape)


def gradients(call, cotangent, *inputs, **options):
    leaves = [value.detach().clone().requires_grad_() for value in inputs]
    return torch.autograd.grad(call(*leaves, **options), leaves, cotangent)


def assert_matches_differences(call, *inputs, within=0.01):
    """Compare the default gradient of a squared error with its change along each gradient."""

    def loss(*values, **options):
        return (call(*values, **options) - 0.4).abs().square().sum()

    found = gradients(loss, None, *inputs)
    for index, gradient in enumerate(found):
        # With some noise in it, the direction also shows entries that the gradient lacks.
        direction = gradient / gradient.norm() + noise(*gradient.shape, seed=1) / gradient.numel()
        ends = []
        for step in 1e-5, -1e-5:
            moved = [
                value + step * direction if i == index else value for i, value in enumerate(inputs)
            ]
            ends.append(float(loss(*moved, tol=1e-10)))
        slope = float((gradient.conj() * direction).sum().real)
        assert slope == pytest.approx((ends[0] - ends[1]) / 2e-5, rel=within)


def number(value):
    return torch.tensor(value, dtype=torch.float64)


@pytest.mark.parametrize("spatial_dims", [1, 2])
def test_two_plateaus_move_as_on_paper(device, spatial_dims):
    # Each plateau is its data's mean, moved towards the other by weight/length.
    signal = torch.tensor([[0.0, 0.02, 0.01, 1.0, 1.01]], dtype=torch.float64, device=device)
    first = torch.eye(1, 5, dtype=torch.float64, device=device)
    options = dict(fidelity="l2", spatial_dims=spatial_dims)
    in_image, in_weight = gradients(denoise, first, signal, number(0.1), **options)
    np.testing.assert_allclose(in_image.cpu(), [[1 / 3, 1 / 3, 1 / 3, 0, 0]], atol=1e-3)
    assert float(in_weight) == pytest.approx(1 / 3, rel=1e-3)


def test_l1_takes_a_removed_outlier_from_its_surroundings():
    image = torch.zeros(5, 5, dtype=torch.float64)
    image[2, 2] = 1
    in_image, in_weight = gradients(denoise, image.clone(), image, number(0.6))
    assert float(in_image[2, 2]) == pytest.approx(0, abs=1e-3)
    assert float(in_image.sum()) == pytest.approx(1, abs=1e-3)
    assert float(in_weight) == pytest.approx(0, abs=1e-2)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_whole_rof_gradient_is_within_one_percent(dtype):
    image, cotangent = picture(*SIZE), noise(*SIZE, seed=2)
    steps = 1e-5 * torch.eye(63, dtype=torch.float64).reshape(63, 1, *SIZE)
    up, down = (denoise(image + s * steps, 0.1, fidelity="l2", tol=1e-12) for s in (1, -1))
    expected = ((up - down) * cotangent).sum((1, 2, 3)).reshape(SIZE) / 2e-5
    found, _ = gradients(denoise, cotangent.to(dtype), image.to(dtype), number(0.1), fidelity="l2")
    assert (found - expected).norm() < 0.01 * expected.norm()


@pytest.mark.parametrize(
    ("weight", "options"),
    [
        (number(0.05), dict(fidelity="l2")),
        (number([0.02, 0.1]), dict(fidelity="l2")),
        (0.05 + 0.01 * noise(2, 1, *SIZE), dict(fidelity="l2", joint_channels=True)),
        (0.05 + 0.01 * noise(*SIZE), dict(fidelity="l2", mask=KEPT)),
        (number(0.05), dict(fidelity="l2", spatial_dims=3, spacing=(2, 1, 0.5))),
        (number(0.05), dict(fidelity="l2", regularizer="anisotropic_tv", bounds=(0.3, None))),
        (number(0.57), dict(fidelity="l1")),
        (number(0.57), dict(fidelity="huber", regularizer="huber_tv")),
        (number(0.05), dict(fidelity="poisson")),
    ],
)
def test_denoising_matches_finite_differences(weight, options):
    def call(image, weight, **tight):
        return denoise(image, weight, **options, **tight)

    assert_matches_differences(call, picture(2, 2, *SIZE), weight)


@pytest.mark.parametrize(
    ("weight", "options"),
    [
        (0.1, dict(fidelity="l2")),
        (0.1, dict(fidelity="l2", regularizer="tgv")),
        (0.07, dict(fidelity="l2", regularizer="anisotropic_tv", bounds=(0.2, 0.8))),
        (0.1, dict(fidelity="l2", regularizer=NuclearTV())),
        (0.55, dict(fidelity="l1")),
        (0.55, dict(fidelity="huber", regularizer="huber_tv")),
        (0.2, dict(fidelity="poisson")),
        (0.03, dict(operator=Convolution(gaussian_kernel(1.0), (48, 48)))),
        (0.03, dict(operator=Convolution(motion_kernel(5, 30), (48, 48)))),
    ],
)
def test_the_fast_gradient_points_as_the_exact_one(weight, options):
    clean = torch.from_numpy(skimage.data.astronaut()[80:176:2, 180:276:2, :2] / 255).movedim(-1, 0)
    noisy = (clean + 0.1 * noise(*clean.shape)).abs().float()

    def loss(image, weight, **kind):
        call = restore if "operator" in options else denoise
        return (call(image, weight=weight, **options, **kind) - clean).square().sum()

    inputs = noisy, torch.full(noisy.shape[1:], weight)
    pairs = zip(
        gradients(loss, None, *inputs), gradients(loss, None, *inputs, gradient="fast"), strict=True
    )
    assert all(torch.cosine_similarity(a.flatten(), b.flatten(), 0) > 0.99 for a, b in pairs)


def test_a_faint_image_on_an_offset_has_the_gradient_of_its_contrast():
    image, cotangent = picture(*SIZE), noise(*SIZE, seed=2)
    faint = (1000 + image).float()
    expected = gradients(denoise, cotangent, faint.double() - 1000, number(0.1), fidelity="l2")[0]
    for call in denoise, torch.compile(denoise, fullgraph=True, backend="aot_eager"):
        found = gradients(call, cotangent.float(), faint, number(0.1), fidelity="l2")[0]
        assert (found - expected).norm() < 0.01 * expected.norm()


def test_lam_and_last_channels_match_finite_differences():
    def call(image, lam, **tight):
        return denoise(image, lam=lam, fidelity="l2", channel_axis=-1, **tight)

    assert_matches_differences(call, picture(3, *SIZE).movedim(0, -1), 20 + noise(*SIZE, 3))


def test_tgv_matches_finite_differences():
    def call(signal, weight, **tight):
        return denoise(signal, weight, fidelity="l2", regularizer="tgv", spatial_dims=1, **tight)

    assert_matches_differences(call, picture(12), number(0.03))


@pytest.mark.parametrize(
    ("operator", "options"),
    [
        (BLUR, {}),
        (BLUR, dict(bounds=(0.28, 0.7))),
        (Mask(KEPT), {}),
        (Downsample((4, 6), 2), dict(regularizer="huber_tv")),
        (Fourier(KEPT, complex_image=True), {}),
    ],
)
def test_restoration_matches_finite_differences(operator, options):
    observed = operator(picture(*operator.in_shape))
    if isinstance(operator, Fourier):
        observed = torch.view_as_complex(observed)

    def call(observed, weight, **tight):
        return restore(observed, operator, weight, **options, **tight)

    assert_matches_differences(call, observed, number(0.01))


@pytest.mark.parametrize("unroll", [None, 20])
@pytest.mark.parametrize("level", [0.0, 0.5])
@pytest.mark.parametrize(
    "options",
    [dict(fidelity="l1"), dict(fidelity="l2"), dict(fidelity="huber"), dict(mask=KEPT)],
)
def test_backward_through_a_constant_image(device, options, level, unroll):
    image = torch.full(SIZE, level, device=device)
    options = {k: v.to(device) if k == "mask" else v for k, v in options.items()}
    cotangent = noise(*SIZE).to(image) + 1
    in_image, in_weight = gradients(
        denoise, cotangent, image, number(0.3), unroll=unroll, **options
    )
    # Adding a constant to the image adds it to the result, and no weight changes a flat image.
    assert float(in_image.sum()) == pytest.approx(float(cotangent.sum()), rel=0.01)
    assert float(in_weight) == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize("unroll", [None, 10])
def test_untrusted_pixels_may_be_nan_and_get_no_gradient(unroll):
    image = picture(*SIZE).where(KEPT, math.nan)
    options = dict(fidelity="l2", mask=KEPT, unroll=unroll)
    in_image, in_weight = gradients(denoise, noise(*SIZE), image, number(0.05), **options)
    assert in_image.isfinite().all()
    assert in_weight.isfinite()
    assert not in_image[~KEPT].any()


def test_a_zero_weight_has_the_one_sided_gradient():
    pair, first = number([[0.0, 1.0]]), number([[1.0, 0.0]])
    in_image, in_weight = gradients(denoise, first, pair, number(0.0), fidelity="l2")
    np.testing.assert_allclose(in_image, first, atol=1e-3)
    assert float(in_weight) == pytest.approx(1, rel=1e-3)


def test_a_batch_in_pieces_has_the_gradients_of_its_samples(monkeypatch):
    images, weights, cotangent = picture(3, 1, *SIZE), number([0.01, 0.1, 1]), noise(3, 1, *SIZE)
    monkeypatch.setitem(implicit._PIXELS_AT_ONCE, "cpu", 2 * 63)
    together = gradients(denoise, cotangent, images, weights, fidelity="l2")
    for i in range(3):
        alone = gradients(denoise, cotangent[i], images[i], weights[i], fidelity="l2")
        torch.testing.assert_close([part[i] for part in together], list(alone))


def test_the_result_is_the_same_with_and_without_a_gradient():
    image = picture(2, *SIZE).float()
    for call in denoise, lambda x, weight: restore(x, BLUR, weight):
        followed = call(image.clone().requires_grad_(), 0.3)
        assert torch.equal(followed, call(image, 0.3))
        followed.clamp_(0, 1)  # as an in-place activation would


def test_backward_memory_does_not_grow_with_the_iterations(monkeypatch):
    # Only the longer blocks would be worth a second thread, with its own copy of some rows.
    monkeypatch.setattr(torch, "get_num_threads", lambda: 1)

    def peak(iterations):
        saved = []
        image = picture(128, 128).float().requires_grad_()
        with torch.autograd.graph.saved_tensors_hooks(
            lambda t: saved.append(t.nbytes) or t, lambda t: t
        ):
            loss = denoise(image, 0.1, fidelity="l2", tol=0, max_iter=iterations).sum()
            tracemalloc.start()  # It sees the solver's arrays, and `saved` sees autograd's.
            loss.backward()
            highest = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        return highest, max(saved)

    peak(10)
    few, many = peak(100), peak(2000)
    assert many == pytest.approx(few, rel=0.1)


@pytest.mark.parametrize("size", [0.0, 1e-30, 1e30])
def test_the_gradient_is_linear_in_a_cotangent_of_any_size(size):
    inputs, cotangent = (picture(*SIZE).float(), number(0.1)), noise(*SIZE).float()
    found, unit = (gradients(denoise, s * cotangent, *inputs, fidelity="l2") for s in (size, 1))
    torch.testing.assert_close(found, [size * part for part in unit], atol=1e-4 * size, rtol=1e-4)


@pytest.mark.filterwarnings("error")
def test_an_overflowed_cotangent_comes_back_as_nan():
    cotangent = torch.full(SIZE, math.inf)
    found = gradients(denoise, cotangent, picture(*SIZE).float(), number(0.1), fidelity="l2")
    assert not any(gradient.isfinite().all() for gradient in found)


def test_a_backward_pass_that_stops_short_warns():
    image = torch.zeros(64, 64, requires_grad=True)
    loss = denoise(image, 0.1, fidelity="l2", max_iter=10)[:32].sum()
    with pytest.warns(ConvergenceWarning, match="backward pass"):
        loss.backward()


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda x: denoise(x, "auto", fidelity="l2"), ValueError, "give a number"),
        (lambda x: denoise(x, mask=x, impulse=True), ValueError, "no gradient in mask"),
        (lambda x: denoise(x, bounds=(x[0, 0], None)), ValueError, "no gradient in bounds"),
        (lambda x: denoise(np.ones(SIZE), x[0, 0]), TypeError, "tensor of floats"),
        (lambda x: denoise(x.detach().byte(), x[0, 0]), TypeError, "tensor of floats"),
        (lambda x: denoise(x, -x[0, 0]), ValueError, "must not be negative"),
        (lambda x: restore(x, Custom(lambda u: u * x, SIZE), 0.1), ValueError, "freeze them"),
    ],
)
def test_what_has_no_gradient_is_refused(call, error, words):
    with pytest.raises(error, match=words):
        call(picture(*SIZE).requires_grad_())


@pytest.mark.parametrize("call", [denoise, lambda x, weight: restore(x, BLUR, weight)])
def test_other_derivatives_are_refused(call):
    image = picture(*SIZE).requires_grad_()
    (gradient,) = torch.autograd.grad(call(image, 0.01).sum(), image, create_graph=True)
    with pytest.raises(ValueError, match="second derivatives need unroll"):
        gradient.sum().backward()
    with forward_ad.dual_level(), pytest.raises(ValueError, match="needs unroll"):
        call(forward_ad.make_dual(image.detach(), gradient.detach()), 0.01)


def test_a_flat_restoration_passes_on_the_mean_gradient():
    image, cotangent = picture(*SIZE).requires_grad_(), picture(*SIZE).square()
    restore(image, BLUR, 1e3).backward(cotangent)
    torch.testing.assert_close(image.grad, cotangent.mean().expand(SIZE), atol=1e-3, rtol=0)


@pytest.mark.parametrize("name", ["bounds", "spacing", "weight"])
def test_no_argument_silently_loses_its_gradient(name):
    pair = [torch.tensor(value, requires_grad=True) for value in (0.5, 1.0)]
    arguments = {"weight": 0.1, name: pair}
    with pytest.raises(ValueError, match=f"no gradient in {name}"):
        denoise(picture(2, *SIZE), **arguments)
    with pytest.raises(ValueError, match=f"no gradient in {name}"):
        restore(picture(2, *SIZE), BLUR, **arguments)
