"""What `restore` promises about types, batches, scale and bad input."""

from functools import partial

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import ndimage
from scipy.sparse.linalg import LinearOperator

from tests.reference import camera
from torchpdhg import ConvergenceWarning, denoise, problems, restore, solve
from torchpdhg import operators as ops
from torchpdhg.imaging import restore_with_result
from torchpdhg.operators import _cosine

SHAPE = (16, 16)
TRUTH = torch.tensor(camera(16))
KEPT = torch.rand(SHAPE, generator=torch.Generator().manual_seed(0)) < 0.6
BLUR = ops.Convolution(ops.gaussian_kernel(0.8), SHAPE)
OPERATORS = {
    "cosine": BLUR,
    "periodic": ops.Convolution(ops.motion_kernel(4, 20), SHAPE, "circular"),
    "split": ops.Downsample(SHAPE, 2),
    "mask": ops.Mask(KEPT),
}
every_form = pytest.mark.parametrize("A", OPERATORS.values(), ids=OPERATORS)


def observe(A, truth=TRUTH):
    clean = A(truth)
    noise = torch.randn(clean.shape, dtype=clean.dtype, generator=torch.Generator().manual_seed(1))
    return clean + 0.02 * noise.to(clean.device)


@every_form
@pytest.mark.parametrize("regularizer", ["tv", "tgv"])
def test_a_sample_in_a_batch_gets_the_same_answer_as_alone(A, regularizer, device):
    data = observe(A, torch.stack([TRUTH, 5 * TRUTH.T]).to(device)[:, None])
    together, result = restore_with_result(data, A, [0.002, 0.3], regularizer=regularizer)
    for index, weight in enumerate([0.002, 0.3]):
        alone, own = restore_with_result(data[index], A, weight, regularizer=regularizer)
        torch.testing.assert_close(together[index], alone, atol=1e-9, rtol=0)
        assert result.iterations[index] == own.iterations


@pytest.mark.parametrize("shape", [(16, 16), (3, 16, 16), (2, 3, 16, 16)])
def test_one_kernel_restores_a_batch_of_colour_images(shape):
    truth = (TRUTH * torch.linspace(0.5, 1, 6).reshape(2, 3, 1, 1)).float()
    A = ops.Convolution(ops.gaussian_kernel(0.8), shape)
    restored, result = restore_with_result(A(truth), A, 1e-4)
    assert (restored.dtype, result.gap.shape) == (torch.float32, (2,))
    assert (restored - truth).norm() < 0.4 * (A(truth) - truth).norm()


@every_form
@pytest.mark.parametrize(("scale", "offset"), [(1e-4, 0), (1e4, 0), (1, -3), (50, 3e4)])
def test_scale_and_offset_do_not_matter(A, scale, offset):
    expected, plain = restore_with_result(observe(A).float(), A, 0.01)
    data = (scale * observe(A) + A(torch.full_like(TRUTH, offset))).float()
    restored, result = restore_with_result(data, A, 0.01 * scale)
    torch.testing.assert_close((restored - offset) / scale, expected, atol=2e-3, rtol=0)
    assert result.iterations <= 1.3 * plain.iterations


@every_form
@pytest.mark.parametrize("level", [0.0, 0.3])
@pytest.mark.parametrize("model", [{}, dict(bounds=(0, 1)), dict(regularizer="tgv")])
def test_a_constant_image_is_solved_at_once(A, level, model):
    restored, result = restore_with_result(A(torch.full(SHAPE, level)), A, 0.1, **model)
    torch.testing.assert_close(restored, torch.full(SHAPE, level))
    assert (result.converged, result.iterations) == (True, 0)


def test_a_constant_image_outside_its_bounds_is_not_called_solved():
    restored = restore(torch.full(SHAPE, 2.0), BLUR, 0.1, bounds=(0, 1))
    torch.testing.assert_close(restored, torch.ones(SHAPE))


@every_form
def test_a_huge_weight_leaves_the_best_constant(A):
    data = observe(A)
    level = data[KEPT].mean() if isinstance(A, ops.Mask) else data.mean()
    restored = restore(data.float(), A, 1e3)
    torch.testing.assert_close(restored, torch.full(SHAPE, float(level)), atol=1e-3, rtol=0)


@pytest.mark.parametrize(("fidelity", "level"), [("l1", np.median), ("poisson", np.mean)])
def test_a_huge_weight_with_other_fidelities(fidelity, level):
    data = np.float32(camera(16)[:15, :15])
    restored = restore(
        data, ops.Convolution(np.ones((3, 3)) / 9, data.shape), 1e3, fidelity=fidelity
    )
    np.testing.assert_allclose(restored, level(data), rtol=1e-5)


def test_weight_zero_inverts_an_invertible_blur():
    A = ops.Convolution([[0.1, 0.7, 0.2]], SHAPE)
    torch.testing.assert_close(restore(A(TRUTH), A, 0.0), TRUTH, atol=1e-3, rtol=0)


def test_images_come_back_as_their_own_kind():
    small = (255 * camera(8)).astype(np.uint8)
    A, colour = ops.Downsample(SHAPE, 2), np.dstack([small, small.T, small[::-1]])
    array = restore(colour, A, 0.01, channel_axis=-1)
    assert (array.shape, array.dtype) == ((16, 16, 3), np.uint8)
    np.testing.assert_allclose(
        array[..., 0], 255 * restore(small / 255, A, 0.01).clip(0, 1), atol=1
    )
    picture = restore(Image.fromarray(colour).convert("RGBA"), A, 0.01)
    np.testing.assert_array_equal(picture, np.dstack([array, np.full(SHAPE, 255)]))
    assert restore(torch.tensor(small / 255).half(), A, 0.01).dtype == torch.float16


def test_the_data_is_not_changed():
    data = observe(BLUR).float()
    before = data.clone()
    for model in {}, dict(fidelity="huber"), dict(regularizer="tgv"):
        restore(data, BLUR, 0.01, tol=0.1, **model)
        denoise(data, bounds=(0.2, 0.8), tol=0.1, **model)
    assert torch.equal(data, before)


def test_unmeasured_frequencies_are_ignored():
    A = ops.Fourier(KEPT)
    spectrum = torch.view_as_complex(A(TRUTH))
    expected = restore(spectrum, A, 0.01)
    assert expected.dtype == torch.float64
    assert torch.equal(restore(spectrum.where(KEPT, torch.nan), A, 0.01), expected)


def test_a_pylops_operator_needs_no_wrapper():
    pylops = pytest.importorskip("pylops")
    A = pylops.Restriction(SHAPE, np.arange(0, 16, 2), axis=0)
    kept = torch.arange(16)[:, None].expand(SHAPE) % 2 == 0
    ours = restore_with_result(TRUTH, ops.Mask(kept), 0.01)[1]
    theirs = restore_with_result(TRUTH[::2], A, 0.01)[1]
    assert theirs.objective == pytest.approx(float(ours.objective), rel=1e-3)


@every_form
@pytest.mark.parametrize("method", ["pdhg", "apdhg", "rapdhg", "halpern"])
def test_every_method_solves_it(A, method):
    problem = problems.restoration(observe(A), A, 0.01, regularizer="huber_tv")
    result = solve(problem, method=method, tol=1e-2)
    assert result.converged
    assert result.objective == pytest.approx(float(solve(problem).objective), rel=0.02)


def test_a_warm_start_outside_the_dual_ball_still_ends_with_a_proof():
    problem = problems.restoration(observe(BLUR), BLUR, 0.01, bounds=(0, 1))
    first = solve(problem, tol=1e-6)
    assert solve(problem, x0=first.x, y0=first.y * (1 + 1e-7)).gap <= 1e-4


def test_stopping_short_warns():
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        restore(observe(BLUR), BLUR, 0.01, max_iter=3)


def shifted(**options):
    return ops.Custom(lambda x: x.roll(1, 0), SHAPE, **options)


BAD_INPUT = {
    "larger than the image": lambda: ops.Convolution(np.ones((3, 17)), SHAPE),
    "leave the channels out": lambda: ops.Convolution(np.ones((5, 5)), (16, 16, 3)),
    "all zero": lambda: ops.Convolution(np.zeros((3, 3)), SHAPE),
    "NaN or infinite values": lambda: ops.Convolution([[np.nan]], SHAPE),
    "boundary must be one of": lambda: ops.Convolution([[1]], SHAPE, "mirror"),
    "keeps nothing": lambda: ops.Mask(np.zeros(SHAPE)),
    "threshold it": lambda: ops.Mask(TRUTH),
    "does not fit an image": lambda: restore(TRUTH, ops.Mask(KEPT[:5]), 0.1),
    "not a multiple": lambda: ops.Downsample(SHAPE, 3),
    "whole number": lambda: ops.Downsample(SHAPE, 1.6),
    "coil_maps needs shape": lambda: ops.Fourier(KEPT, np.ones(SHAPE)),
    "finite angles": lambda: ops.Radon(SHAPE, []),
    "cannot be negative": lambda: restore(TRUTH - 0.5, BLUR, 0.1, fidelity="poisson"),
    "NaN or infinite pixels": lambda: restore(TRUTH.where(KEPT, torch.nan), BLUR, 0.1),
    "output ends in": lambda: restore(TRUTH[:8], BLUR, 0.1),
    "pass channel_axis=-1": lambda: restore(torch.ones(16, 16, 3), BLUR, 0.1),
    "box is empty": lambda: restore(TRUTH, BLUR, 0.1, bounds=(1, 0)),
    "bounds must be": lambda: restore(TRUTH, BLUR, 0.1, bounds=1),
    "or 'auto'": lambda: restore(TRUTH, BLUR, "best"),
    "tgv_ratio must be": lambda: restore(TRUTH, BLUR, 0.1, tgv_ratio=0),
    "every image to zero": lambda: restore(TRUTH, 0 * BLUR, 0.1),
    "fails the dot test": lambda: restore(TRUTH, shifted(adjoint=lambda y: y), 0.1),
    "differ by a relative": lambda: restore(TRUTH, BLUR @ ops.Custom(torch.relu, SHAPE), 0.1),
    "give it an rmatvec": lambda: restore(
        TRUTH, ops.Custom(LinearOperator((256, 256), lambda x: x), SHAPE), 0.1
    ),
    "became NaN or infinite": lambda: restore(TRUTH, shifted(norm=0.01), 0.1),
}


@pytest.mark.parametrize("complaint", BAD_INPUT)
def test_bad_input(complaint):
    with pytest.raises(ValueError, match=complaint):
        BAD_INPUT[complaint]()


def test_a_bare_callable_is_refused_with_the_remedy():
    with pytest.raises(TypeError, match=r"operators\.Custom"):
        restore(TRUTH, lambda x: x, 0.1)


def test_the_gaussian_kernel_is_scipys():
    point = np.pad([[1.0]], [(3, 3), (8, 8)])
    np.testing.assert_allclose(
        ops.gaussian_kernel([0.7, 2]), ndimage.gaussian_filter(point, [0.7, 2], mode="constant")
    )


def test_the_motion_kernel_rises_to_the_right():
    np.testing.assert_allclose(ops.motion_kernel(3 * 2**0.5, 45), np.eye(3)[::-1] / 3, atol=0.01)


def test_the_cosine_transform_of_a_gpu_matches_scipys():
    x = torch.stack([TRUTH[:9, :12], TRUTH[7:, 4:]])
    for inverse in False, True:
        by_scipy = _cosine.cosine_transform(x, 2, inverse)
        torch.testing.assert_close(_cosine._by_fft(x, 2, inverse), by_scipy)


def test_an_operator_refuses_a_shape_with_its_channels_last():
    with pytest.raises(ValueError, match="channel_axis=-1"):
        ops.Convolution(torch.ones(3, 3), (8, 8, 3))
    with pytest.raises(ValueError, match="channel_axis=-1"):
        ops.Downsample((8, 8, 4), 2)


def test_hopeless_input_is_refused_at_once():
    with pytest.raises(ValueError, match="needs positive values"):
        restore(TRUTH, BLUR, 0.01, fidelity="poisson", bounds=(-2, -1))
    with pytest.raises(ValueError, match="maps every image to zero"):
        restore(TRUTH, 0 * BLUR, 0.01, unroll=3)
    with pytest.raises(TypeError, match="masked array"):
        restore(np.ma.masked_array(TRUTH.numpy(), ~KEPT.numpy()), BLUR, 0.01)


def test_joint_channels_become_flat_under_a_huge_weight():
    observed = BLUR(torch.stack([TRUTH, TRUTH.square()]).double())
    flat = restore(observed, BLUR, 1e3, joint_channels=True, max_iter=1500)
    means = observed.mean((1, 2), keepdim=True)
    torch.testing.assert_close(flat, means.expand_as(flat), atol=1e-4, rtol=0)


@pytest.mark.parametrize("backend", ["torch", "numba"])
def test_frequencies_that_were_not_measured_do_not_drift(backend):
    size = (64, 64)  # large enough for the fused filter
    scanner = ops.Fourier(torch.rand(size, generator=torch.Generator().manual_seed(0)) < 0.5)
    data = scanner(torch.tensor(camera(64)).float())
    early, late = (
        restore(data, scanner, 0.0, tol=0, max_iter=count, backend=backend) for count in (50, 500)
    )
    torch.testing.assert_close(late, early, atol=2e-4, rtol=0)


@pytest.mark.parametrize(
    ("weight", "boundary", "backend"),
    [
        (1e-7, "reflect", "torch"),
        (1e-7, "circular", "numba"),
        (1e-9, "reflect", "numba"),
        (1e-9, "circular", "torch"),
    ],
)
def test_a_weight_below_the_rounding_of_float32_still_holds(weight, boundary, backend):
    blur = ops.Convolution(ops.gaussian_kernel(1.5), (64, 64), boundary)
    data = blur(torch.tensor(camera(64))).float()
    _, single = restore_with_result(data, blur, weight, backend=backend, max_iter=1000)
    _, double = restore_with_result(data.double(), blur, weight)
    assert single.objective == pytest.approx(float(double.objective), rel=1e-3)


def test_complex_data_may_be_a_list():
    scanner = ops.Fourier([True, True, False, True])
    expected = restore(np.array([1j, 2, 0, 4]), scanner, 0.01)
    np.testing.assert_array_equal(restore([1j, 2, 0, 4], scanner, 0.01), expected)


@pytest.mark.parametrize(
    "operator", [2 * ops.Radon(SHAPE, circle=False), ops.Custom(lambda x: 9 * x.flatten(), SHAPE)]
)
def test_counts_that_are_no_picture_give_floats(operator):
    counts = operator(TRUTH).round().long()
    briefly = partial(restore, operator=operator, weight=1.0, tol=0, max_iter=20)
    assert torch.equal(briefly(counts), briefly(counts.double()))
    assert briefly(counts.numpy().astype(np.int16)).dtype == np.float32


def test_bounds_in_grey_levels_are_refused():
    with pytest.raises(ValueError, match="divide them by 255"):
        restore((255 * TRUTH).byte(), BLUR, 0.01, bounds=(16, 235))
