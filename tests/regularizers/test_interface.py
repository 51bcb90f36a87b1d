"""Names, arithmetic, shapes, the compiler, and what is refused."""

import functools

import numpy as np
import pytest
import torch
from PIL import Image

from torchpdhg import denoise, nn, problems, restore, solve, transforms
from torchpdhg import functions as F
from torchpdhg import operators as ops
from torchpdhg import regularizers as R
from torchpdhg.imaging import denoise_with_result

SIZE = (6, 7)
IMAGES = torch.rand(2, 3, *SIZE, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
BLUR = ops.Convolution(ops.gaussian_kernel(0.5), SIZE)


@pytest.mark.parametrize(
    ("named", "regularizer"),
    [
        (dict(regularizer="tv"), R.TV()),
        (dict(regularizer="anisotropic_tv"), R.AnisotropicTV()),
        (dict(regularizer="huber_tv"), R.HuberTV()),
        (dict(regularizer="huber_tv", regularizer_delta=0.2), R.HuberTV(0.2)),
        (dict(regularizer="tgv", tgv_ratio=1.5), R.TGV(1.5)),
    ],
)
def test_a_string_is_a_short_name(named, regularizer):
    for call in denoise, lambda x, weight, **options: restore(x, BLUR, weight, **options):
        options = dict(tol=0, max_iter=20, joint_channels=True, backend="torch")
        expected = call(IMAGES, 0.3, **named, **options)
        assert torch.equal(call(IMAGES, 0.3, regularizer=regularizer, **options), expected)


def test_a_multiple_of_tv_is_tv_with_another_weight():
    expected, result = denoise_with_result(IMAGES, 0.5)
    for regularizer in 2 * R.TV(), np.float32(2) * R.TV() + 0 * R.TGV() * 3, sum([R.TV() * 2]):
        found, other = denoise_with_result(IMAGES, 0.25, regularizer=regularizer)
        assert (other.backend, torch.equal(found, expected)) == (result.backend, True)
    assert torch.equal(denoise(IMAGES, regularizer=0 * R.NuclearTV() + 0 * R.TV()), IMAGES)


def test_two_terms_with_fields_each_have_their_own():
    image, first, second = IMAGES[0, 0], R.TGV(0.5), R.TGV(2.0)
    options = dict(fidelity="l2", regularizer=first + 0.5 * second)
    denoised, result = denoise_with_result(image, 0.05, **options)
    misfit, penalty = (
        (denoised - image).square().sum() / 2,
        first(denoised) + 0.5 * second(denoised),
    )
    assert result.x.shape == (5, *SIZE)
    assert result.objective == pytest.approx(float(misfit + 0.05 * penalty), rel=1e-3)


def test_the_repr_is_the_expression():
    assert repr(R.TV() + 0.5 * (R.HuberTV(0.1) + R.TGV())) == (
        "TV() + 0.5 * HuberTV(delta=0.1) + 0.5 * TGV(ratio=2.0)"
    )


def test_the_value_takes_images_as_denoise_does():
    pixels = np.uint8(255 * IMAGES[0].movedim(0, -1).numpy())
    expected = float(R.TV()(torch.tensor(pixels / 255).movedim(-1, 0)))
    assert R.TV()(pixels, channel_axis=-1) == pytest.approx(expected, rel=1e-5)
    assert R.TV()(Image.fromarray(pixels)) == pytest.approx(expected, rel=1e-5)
    assert R.TV()(IMAGES[None].half()).shape == (1, 2)
    ramp = torch.arange(5.0).expand(2, 6, 5)  # 6 rows of 4 steps, each 1/0.1 steep
    assert R.TV()(ramp, spacing=0.1) == pytest.approx(480)
    assert R.TV()(ramp, spacing=0.1, joint_channels=True) == pytest.approx(240 * 2**0.5)
    assert R.TV()(ramp, spatial_dims=3) == pytest.approx(48)


@pytest.mark.parametrize("regularizer", [R.TV(), R.HuberTV(), R.NuclearTV(), R.TGV()], ids=repr)
def test_a_flat_image_has_no_gradient_and_an_overflow_stays_in_its_sample(regularizer):
    images = torch.stack([torch.ones(3, *SIZE), torch.full((3, *SIZE), torch.inf)])
    values = regularizer(images.requires_grad_())
    values[0].backward()
    assert (values[0], bool(values[1].isfinite())) == (0, False)
    assert not images.grad[0].any()


def test_a_norm_has_no_gradient_at_zero():
    x = torch.zeros(2, 3, requires_grad=True)
    F.L21(dim=0).value(x).backward()
    assert not x.grad.any()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "shape", [(1, 5, 6), (2, 5, 6), (7, 5, 6), (2, 3, 4, 5), (4, 3, 4, 5), (3, 9)]
)
@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
def test_the_nuclear_norm_is_that_of_an_svd(shape, dtype, scale):
    dims, generator = len(shape) - 1, torch.Generator().manual_seed(1)
    image = (scale * torch.randn(shape, generator=generator)).to(dtype)
    grid = R.Grid(ops.Gradient(shape, spatial_dims=dims))
    Dx, within = grid.gradient(image), 100 * torch.finfo(dtype).eps
    U, values, V = torch.linalg.svd(Dx.double().movedim((0, 1), (-2, -1)), full_matrices=False)
    assert R.NuclearTV()(image, spatial_dims=dims) == pytest.approx(float(values.sum()), rel=within)
    clipped = ((U * values.clamp(max=scale)[..., None, :]) @ V).movedim((-2, -1), (0, 1))
    found = (scale * R.NuclearTV().function(grid)).conjugate_prox(Dx, 1.0)
    torch.testing.assert_close(found.double(), clipped, rtol=0, atol=within * scale)


def test_the_nuclear_norm_of_a_volume_is_proven_and_unrolls():
    volume = IMAGES.transpose(0, 1)[:, :, :3, :4].clone().requires_grad_()
    options = dict(fidelity="l2", regularizer=R.NuclearTV(), spatial_dims=3, channel_axis=0)
    assert denoise_with_result(volume.float(), 0.1, **options)[1].gap <= 1e-4
    assert torch.autograd.gradcheck(
        lambda x: denoise(x, 0.1, unroll=3, **options), volume, fast_mode=True
    )


def test_the_nuclear_norm_has_its_derivative_where_singular_values_are_equal():
    for dims in 2, 3:
        axes = [torch.arange(3.0, dtype=torch.float64)] * dims
        coordinates = torch.stack(torch.meshgrid(*axes, indexing="ij")).requires_grad_()
        options = dict(fidelity="l2", regularizer=R.NuclearTV(), spatial_dims=dims, channel_axis=0)
        call = functools.partial(denoise, weight=0.05, unroll=2, **options)
        assert torch.autograd.gradcheck(call, coordinates, fast_mode=True)


def test_coupled_channels_share_the_range_that_they_are_confined_to():
    class Chroma(R.Regularizer):
        couples_channels = preserves_range = True

        def operator(self, grid):
            return ops.Custom(lambda x: x[1:] - x[:-1], grid.shape)

        def function(self, grid):
            return F.L1()

    image = torch.tensor([0.0, 1.0]).view(2, 1, 1).expand(2, 8, 8)
    result = denoise_with_result(image, 1.0, fidelity="l2", regularizer=Chroma())[1]
    assert result.objective == pytest.approx(128 * 0.5**2 / 2, rel=1e-4)  # Both channels meet.


def test_the_impulse_mode_fills_alike_however_strong_the_regulariser():
    image = (torch.arange(24.0).expand(24, 24) > 11) / 2 + 0.1 + 0.01 * torch.arange(24.0)[:, None]
    image.view(-1)[::7] = 1
    expected = denoise(image, impulse=True, tol=1e-6)
    assert (expected != image).sum() > 70
    for regularizer in 100 * R.TV(), R.Custom(F.L21(10.0), 10 * ops.Gradient((24, 24))):
        found = denoise(image, impulse=True, regularizer=regularizer)
        assert R.TV()(found) == pytest.approx(float(R.TV()(expected)), rel=1e-3)


def test_the_axes_of_a_custom_norm_are_those_of_the_operators_output():
    D = ops.Gradient(SIZE)
    for function in F.L21(), F.L21(dim=0), 0.5 * F.L21(2.0, dim=0), F.L21(dim=-3):
        for joint in False, True:
            found = R.Custom(function, D)(IMAGES, joint_channels=joint)
            torch.testing.assert_close(found, R.TV()(IMAGES))


def test_tgv_does_not_see_the_ramp_under_a_little_noise():
    ramp, noise = torch.arange(7.0) + 2 * torch.arange(6.0)[:, None], 1e-2 * IMAGES[0, 0].float()
    assert R.TGV()(ramp + noise) == pytest.approx(float(R.TGV()(noise)), rel=2e-3)


def test_each_sample_may_have_its_own_guide():
    guides, options = IMAGES.flip(-1)[:, :2], dict(fidelity="l2", tol=1e-8)
    for joint in False, True:
        images = IMAGES.clone().requires_grad_()
        options["joint_channels"] = joint
        together = denoise(images, 0.1, regularizer=R.DirectionalTV(guides), **options)
        alone = denoise(images[1], 0.1, regularizer=R.DirectionalTV(guides[1]), **options)
        gradients = [torch.autograd.grad(x.square().sum(), images)[0] for x in (together[1], alone)]
        torch.testing.assert_close((together[1], gradients[0]), (alone, gradients[1]))


def test_a_guide_may_be_in_any_units_and_a_flat_one_gives_tv():
    pixels = np.uint8(255 * IMAGES[1].movedim(0, -1).numpy())
    expected = R.DirectionalTV(Image.fromarray(pixels))(IMAGES)
    for guide in pixels, 1e30 * np.float32(pixels), pixels - 1e3:
        found = R.DirectionalTV(guide, channel_axis=-1)(IMAGES)
        torch.testing.assert_close(found, expected, rtol=1e-5, atol=0)
    torch.testing.assert_close(R.DirectionalTV(np.ones(SIZE))(IMAGES), R.TV()(IMAGES))


def test_a_function_without_a_conjugate_stops_on_the_kkt_error():
    l1 = F.Custom(lambda x: x.abs().sum(), lambda x, step: x - x.clamp(-step, step))
    regularizer, image = R.Custom(l1, ops.Gradient(SIZE)), IMAGES[0, 0]
    found, result = denoise_with_result(
        image, 0.1, fidelity="l2", regularizer=regularizer, tol=1e-6
    )
    expected = denoise(image, 0.1, fidelity="l2", regularizer="anisotropic_tv", tol=1e-10)
    assert (bool(result.converged), float(result.gap)) == (True, np.inf)
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-4)


def test_the_automatic_weight_follows_the_strength_of_the_regulariser():
    noise = torch.randn(48, 48, generator=torch.Generator().manual_seed(0))
    image = (torch.arange(48) > 20) + 0.1 * noise
    shape = 48, 48
    plain, scaled = (
        denoise_with_result(image, "auto", fidelity="l2", regularizer=regularizer)[1].weight
        for regularizer in (
            R.Custom(F.L21(), ops.Gradient(shape)),
            R.Custom(F.L21(10.0), 1e3 * ops.Gradient(shape)),
        )
    )
    assert 1e4 * scaled == pytest.approx(float(plain), rel=0.01)


def test_the_transform_takes_one_that_is_made_for_a_size():
    regularizer = R.DirectionalTV(IMAGES[1, 0])
    found = transforms.TVDenoise(0.1, "l2", regularizer=regularizer)(IMAGES[0])
    assert torch.equal(found, denoise(IMAGES[0], 0.1, fidelity="l2", regularizer=regularizer))


def summed_l1():
    return F.Custom(lambda x: x.abs().sum((-2, -1)), lambda x, step: x - x.clamp(-step, step))


@pytest.mark.parametrize("unroll", [None, 1])
@pytest.mark.parametrize(
    ("regularizer", "one_graph"),
    [
        (R.NuclearTV() + 0.5 * R.DirectionalTV(IMAGES[1]), True),
        (R.Custom(F.L1()), True),
        (R.Custom(summed_l1()), False),
    ],
)
def test_the_layer_compiles(regularizer, one_graph, unroll):
    layer = nn.TVDenoise(
        0.1, "l2", learnable=True, regularizer=regularizer, unroll=unroll, tol=1e-2
    )
    results = []
    for model in (
        layer,
        torch.compile(layer, fullgraph=one_graph, dynamic=False, backend="aot_eager"),
    ):
        output = model(IMAGES)
        results.append((output, *torch.autograd.grad(output.square().sum(), layer.log_weight)))
    torch.compiler.reset()
    assert results[0][1] != 0
    torch.testing.assert_close(*results)


def test_an_unrolled_sum_compiles_for_any_size():
    layer = nn.TVDenoise(0.1, "l2", regularizer=R.TV() + R.AnisotropicTV(), unroll=1)
    compiled = torch.compile(layer, fullgraph=True, dynamic=True, backend="eager")
    torch.testing.assert_close(compiled(IMAGES), layer(IMAGES))
    torch.compiler.reset()


def test_the_value_compiles_into_one_graph():
    regularizer = R.TV() + 0.5 * R.NuclearTV() + R.DirectionalTV(IMAGES[1])
    compiled = torch.compile(lambda x: regularizer(x), fullgraph=True, backend="eager")
    torch.testing.assert_close(compiled(IMAGES), regularizer(IMAGES))


def test_a_problem_whose_part_was_replaced_is_solved_as_it_now_is():
    problem = problems.denoising(IMAGES[0, 0], 0.1, fidelity="l2")
    problem.g = F.L1(0.1)
    expected = denoise(IMAGES[0, 0], 0.1, fidelity="l2", regularizer="anisotropic_tv", tol=1e-9)
    torch.testing.assert_close(solve(problem, tol=1e-9).x, expected, rtol=0, atol=1e-4)


def with_(regularizer, weight=0.1, image=IMAGES, **options):
    return lambda: denoise(image, weight, regularizer=regularizer(), **options)


LEARNT = torch.tensor(0.5, requires_grad=True)
BAD_INPUT = {
    "delta must be a positive": lambda: R.HuberTV(0),
    "ratio must be a positive": lambda: R.TGV(-1.0),
    "zero or more": lambda: -1 * R.TV(),
    "plain number": lambda: R.TV() * LEARNT,
    "only a regulariser": lambda: R.TV() + F.L1(),
    "wrap callables": lambda: R.Custom(torch.abs),
    "fails the dot test": lambda: R.Custom(F.L1(), ops.Custom(torch.neg, 3, adjoint=torch.clone)),
    "gamma must lie": lambda: R.DirectionalTV(IMAGES, gamma=2),
    "guide holds NaN": lambda: R.DirectionalTV(IMAGES / 0),
    "pass an instance": with_(lambda: R.TV),
    "must be one of": with_(lambda: "nuclear"),
    r"write HuberTV\(delta\)": with_(R.TGV, tgv_ratio=3),
    "image's size": with_(lambda: R.DirectionalTV(np.ones((5, 7)))),
    "one for each sample": with_(lambda: R.DirectionalTV(IMAGES), image=IMAGES[0]),
    "build it for that shape": with_(lambda: R.Custom(F.L1(), ops.Gradient((5, 7)))),
    "with NuclearTV, all channels share": with_(R.NuclearTV, np.ones((3, 1, 1))),
    "with joint_channels, all channels": with_(R.TV, np.ones((3, 1, 1)), joint_channels=True),
    "no place for a weight": with_(
        lambda: R.Custom(F.L1(), ops.Custom(torch.flatten, SIZE)), np.ones(SIZE)
    ),
    "one term per pixel": with_(lambda: R.Custom(summed_l1()), np.ones(SIZE)),
    "as when a model is exported": with_(lambda: R.Custom(summed_l1()), LEARNT, IMAGES.to("meta")),
    "has no kernel": with_(R.NuclearTV, backend="numba"),
}


@pytest.mark.parametrize("complaint", BAD_INPUT)
def test_bad_input(complaint):
    with pytest.raises((ValueError, TypeError), match=complaint):
        BAD_INPUT[complaint]()
