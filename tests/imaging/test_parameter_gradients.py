"""Gradients in operators, regularisers and masks, against finite differences."""

import functools

import pytest
import torch

from torchpdhg import denoise, functions, operators, regularizers, restore
from torchpdhg.operators import Convolution, Fourier, LinearOperator, gaussian_kernel

SIZE = (8, 10)
KEPT = torch.arange(80).reshape(SIZE) % 3 > 0


def noise(*shape, seed=0, dtype=torch.float64):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)


PICTURE = 0.3 + 0.4 * (torch.arange(10) > 5) + 0.08 * noise(2, 1, *SIZE)
EVEN = gaussian_kernel(0.7)[1:-1, 1:-1].double()
UNEVEN = torch.tensor([[0.05, 0.1, 0.02], [0.2, 0.6, 0.05]], dtype=torch.float64)
MAPS = 1 + 0.3 * noise(2, *SIZE, seed=3, dtype=torch.complex128)
KSPACE = torch.view_as_complex(Fourier(KEPT, MAPS)(PICTURE))


class Filter(torch.nn.Module):
    """Unlike `Conv2d`, it takes any tensor for its weights."""

    def __init__(self, weights):
        super().__init__()
        self.register_buffer("weights", weights)

    def forward(self, x):
        return torch.conv2d(x[None], self.weights[None, None], padding=1)[0]


class Gain(LinearOperator):
    def __init__(self, gain):
        super().__init__(SIZE, SIZE)
        self.gain = gain

    def _apply(self, x):
        return self.gain * x

    _adjoint = _apply

    def _norm(self):
        return 2.0


def deblur(boundary, **model):
    def call(kernel, **options):
        return restore(PICTURE, Convolution(kernel, SIZE, boundary), 0.02, **model, **options)

    return call


def with_module(weights, **options):
    return restore(PICTURE, operators.Custom(Filter(weights), SIZE), 0.02, **options)


def with_learnt_filter(weights, **options):
    learnt = regularizers.Custom(functions.L1(), operators.Custom(Filter(weights), SIZE))
    model = regularizers.TV() + 0.5 * learnt
    return denoise(PICTURE, 0.03, fidelity="l2", regularizer=model, **options)


def with_guide(guide, **options):
    model = regularizers.DirectionalTV(guide, eta=0.3, gamma=0.8)
    return denoise(PICTURE, 0.05, fidelity="l2", regularizer=model, **options)


def with_mask(operator, **model):
    return lambda mask, **options: restore(PICTURE, operator, 0.05, mask=mask, **model, **options)


POSITIVE = 1 + 0.2 * noise(*SIZE, seed=4)
SIGNED = UNEVEN[[0, 1, 0]] - 0.08
CASES = {
    "even kernel": (deblur("reflect"), EVEN),
    "kernel with zeros": (deblur("reflect"), UNEVEN * (UNEVEN > 0.05)),
    "width": (
        lambda sigma, **o: deblur("zeros")(gaussian_kernel(sigma), **o),
        torch.tensor([0.5, 0.7]).double(),
    ),
    "circular kernel": (deblur("circular"), UNEVEN),
    "kernel, bounds": (deblur("zeros", bounds=(0.3, 0.75)), UNEVEN),
    "kernel, poisson": (deblur("replicate", fidelity="poisson"), UNEVEN),
    "coil maps": (lambda maps, **o: restore(KSPACE, Fourier(KEPT, maps), 0.02, **o), MAPS),
    "mask": (with_mask(operators.Identity(SIZE)), POSITIVE),
    "mask, huber": (with_mask(Convolution(UNEVEN, SIZE), fidelity="huber"), POSITIVE),
    "guide": (with_guide, PICTURE[0, 0] + 0.05 * noise(*SIZE, seed=5)),
    "module": (with_module, SIGNED),
    "regulariser's module": (with_learnt_filter, SIGNED),
    "subclass": (lambda gain, **o: restore(PICTURE, Gain(gain), 0.05, **o), POSITIVE),
}


def loss_of(name, value, **options):
    return (CASES[name][0](value, **options) - 0.4).square().sum()


@functools.cache
def gradient_of(name, **options):
    leaf = CASES[name][1].clone().requires_grad_()
    return torch.autograd.grad(loss_of(name, leaf, **options), leaf)[0]


def slopes(name, options, tight):
    """Return the derivative of a loss along one direction: by autograd, and by differences."""
    value, gradient = CASES[name][1], gradient_of(name, **options)
    # With some noise in it, the direction also shows entries that the gradient lacks.
    other = noise(*value.shape, seed=1, dtype=value.dtype)
    direction = gradient / gradient.norm() + 0.5 * other / other.norm()
    ends = [float(loss_of(name, value + step * direction, **tight)) for step in (1e-5, -1e-5)]
    return float((gradient.conj() * direction).sum().real), (ends[0] - ends[1]) / 2e-5


@pytest.mark.parametrize("name", CASES)
def test_implicit_gradients_match_finite_differences(name):
    tight = dict(tol=0, max_iter=400)
    exact, expected = slopes(name, {}, tight)
    assert exact == pytest.approx(expected, rel=0.01)
    exact, fast = gradient_of(name), gradient_of(name, gradient="fast")
    assert (fast - exact).norm() < 0.1 * exact.norm()


@pytest.mark.parametrize("name", CASES)
def test_unrolled_gradients_match_finite_differences(name):
    found, expected = slopes(name, dict(unroll=6), dict(unroll=6))
    assert found == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("options", [{}, dict(unroll=5)])
def test_an_operator_follows_its_parameter_through_training(options):
    kernel = torch.nn.Parameter(UNEVEN.clone())
    blur, optimizer = Convolution(kernel, SIZE), torch.optim.SGD([kernel], lr=1e-3)
    for _ in range(2):
        optimizer.zero_grad()
        restore(PICTURE, blur, 0.02, **options).square().sum().backward()
        optimizer.step()
    copied = Convolution(kernel.detach(), SIZE)
    assert not torch.equal(kernel, UNEVEN)
    assert blur.norm() == pytest.approx(copied.norm())
    with torch.no_grad():
        found = restore(PICTURE, blur, 0.02, **options)
    torch.testing.assert_close(found, restore(PICTURE, copied, 0.02, **options))


def test_a_tensor_that_is_both_image_and_guide_gets_both_gradients():
    def loss(image, guide):
        model = regularizers.DirectionalTV(guide)
        return denoise(image, 0.05, fidelity="l2", regularizer=model).square().sum()

    image, guide = (PICTURE.clone().requires_grad_() for _ in range(2))
    (together,) = torch.autograd.grad(loss(image, image), image)
    torch.testing.assert_close(
        together, sum(torch.autograd.grad(loss(image, guide), (image, guide)))
    )


def test_the_backward_pass_sees_a_module_as_it_was():
    module = torch.nn.Conv2d(1, 1, 3, padding=1, bias=False).double()
    module.weight.data = SIGNED[None, None].clone()
    operator = operators.Custom(module, (1, *SIZE))
    first, second = (restore(PICTURE, operator, 0.02, gradient="fast").sum() for _ in range(2))
    expected = torch.autograd.grad(first, module.weight)
    module.weight.data *= 2
    torch.testing.assert_close(torch.autograd.grad(second, module.weight), expected)


def test_an_entry_without_weight_gets_no_gradient():
    mask = (POSITIVE * KEPT).requires_grad_()
    denoise(
        PICTURE.where(KEPT, torch.nan), 0.05, fidelity="l2", mask=mask
    ).square().sum().backward()
    assert not mask.grad[~KEPT].any()
    assert mask.grad[KEPT].all()


@pytest.mark.parametrize("options", [{}, dict(unroll=2)])
def test_a_tensor_that_a_callable_hides_is_refused(options):
    gain = POSITIVE.clone().requires_grad_()
    hidden = operators.Custom(lambda x: gain * x, SIZE)
    image = PICTURE.clone().requires_grad_()
    with pytest.raises(ValueError, match="parameters of an nn"):
        restore(image, hidden, 0.1, **options)
    with pytest.raises(ValueError, match="parameters of an nn"):
        denoise(image, 0.1, regularizer=regularizers.Custom(functions.L1(), hidden), **options)


def test_a_parameter_is_followed_even_if_it_was_frozen_at_first():
    kernel = torch.nn.Parameter(EVEN.clone(), requires_grad=False)
    with torch.no_grad():
        blur = Convolution(kernel, SIZE)
    constant = restore(PICTURE, Convolution(EVEN, SIZE), 0.02, unroll=3)
    assert torch.equal(restore(PICTURE, blur, 0.02, unroll=3), constant)
    kernel.requires_grad_()
    restore(PICTURE, blur, 0.02).square().sum().backward()
    assert kernel.grad.all()


@pytest.mark.parametrize("kind", ["module", "matrix"])
def test_a_norm_follows_a_change_that_leaves_no_trace(kind):
    module = torch.nn.Linear(3, 3, bias=False)
    operator = operators.Custom(module, 3) if kind == "module" else operators.Matrix(module.weight)
    before = operator.norm()
    module.weight.data *= 2
    assert operator.norm() == pytest.approx(2 * before)


@pytest.mark.parametrize(
    "build",
    [
        lambda p: operators.Mask(p * KEPT),
        lambda p: Fourier(p * KEPT),
        lambda p: operators.motion_kernel(3, p),
        lambda p: Convolution([p, 1 - 2 * p, p], 8),
        lambda p: regularizers.DirectionalTV(PICTURE, gamma=p),
    ],
)
def test_what_cannot_be_learnt_is_refused(build):
    with pytest.raises(ValueError, match="gradient"):
        build(torch.tensor(0.5, requires_grad=True))
