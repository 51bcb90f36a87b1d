"""`color="opponent"`: its optimum, its weights, and its automatic weight on photographs."""

from itertools import cycle

import cvxpy as cp
import numpy as np
import pytest
import skimage.data
import torch
from PIL import Image, ImageDraw
from scipy import ndimage
from skimage.metrics import peak_signal_noise_ratio as psnr
from torch.autograd import forward_ad

from tests.imaging_reference import convolution
from tests.pretend import PretendDevice
from tests.reference import difference_matrices, minimum
from torchpdhg import denoise, nn, restore, transforms
from torchpdhg.imaging import denoise_with_result, restore_with_result
from torchpdhg.operators import Convolution, gaussian_kernel
from torchpdhg.regularizers import NuclearTV

ROTATION = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])
SIZE, KERNEL = (6, 7), gaussian_kernel(0.5).numpy()
IMAGE = np.random.default_rng(0).random((3, *SIZE))
COUNTS = np.where(IMAGE < 0.2, 0, IMAGE)
ROF = dict(fidelity="l2", color="opponent")
ASTRONAUT = skimage.data.astronaut()[20:212, 130:322]


def objective(x, data, weights, fidelity, mask, blur):
    """Return it with its constraints. x has a row of pixels for each of red, green and blue."""
    fit = x @ convolution(KERNEL, SIZE, "reflect").T if blur else x
    fit, data, mask = (
        cp.vec(fit, order="C"),
        data.ravel(),
        np.broadcast_to(mask, data.shape).ravel(),
    )
    counted = data > 0
    misfits = dict(
        l2=mask @ cp.square(fit - data) / 2,
        l1=cp.norm1(fit - data),
        poisson=cp.sum(cp.kl_div(data[counted], fit[counted])) + cp.sum(fit[~counted]),
    )
    differences = [
        cp.vstack([D @ (row @ x) for D in difference_matrices(SIZE)]) for row in ROTATION
    ]
    penalty = sum(w * cp.sum(cp.norm(d, axis=0)) for w, d in zip(weights, differences, strict=True))
    return misfits[fidelity] + penalty, [fit >= 0] * (fidelity == "poisson")


@pytest.mark.parametrize(
    ("fidelity", "mask", "blur"),
    [
        ("l2", None, False),
        ("l2", IMAGE[0] > 0.3, True),
        ("l2", IMAGE > 0.3, False),
        ("l1", None, False),
        ("poisson", None, False),
        ("poisson", None, True),
    ],
    ids=["l2", "blur and one mask", "a mask per channel", "l1", "counts", "blurred counts"],
)
def test_the_optimum_is_clarabels(fidelity, mask, blur):
    weights, model = (0.1, 0.3, 0.2), dict(fidelity=fidelity, mask=mask, color="opponent")
    if blur:
        x, result = restore_with_result(COUNTS, Convolution(KERNEL, SIZE), weights, **model)
    else:
        x, result = denoise_with_result(COUNTS, weights, **model)
    variable = cp.Variable((3, x[0].size))
    mask = 1.0 if mask is None else 1.0 * mask
    goal, constraints = objective(variable, COUNTS, weights, fidelity, mask, blur)
    best, variable.value = minimum(goal, constraints), x.reshape(3, -1)
    assert (result.backend, result.status) == ("numba", "converged")
    assert float(result.objective) == pytest.approx(goal.value, rel=1e-6)
    assert -1e-7 <= 1 - best / goal.value <= result.gap + 1e-7 <= 1.01e-4


def test_weights_are_for_luminance_and_chrominance_in_every_layout():
    expected = denoise(IMAGE, [0.1, 0.2, 0.2], **ROF)
    pair, last, batch = np.array([0.1, 0.2]), np.moveaxis(IMAGE, 0, -1), np.stack([IMAGE] * 2)
    found = [
        denoise(IMAGE, 0.1, **ROF),
        denoise(IMAGE, (0.1, 0.2), **ROF),
        denoise(IMAGE, lam=10, **ROF),
        denoise(IMAGE, np.full(SIZE, 0.1), **ROF),
        denoise(batch, pair[:, None, None], **ROF)[1],
        denoise(batch, [0.5, 0.1], **ROF)[1],  # one per sample, as without opponent colour
        denoise(batch, [[0, 0], [0.1, 0.2]], **ROF)[1],
        np.moveaxis(denoise(last, pair[None, None], channel_axis=-1, **ROF), -1, 0),
    ]
    for image in found:
        np.testing.assert_allclose(image, expected, atol=3e-3)
    assert np.abs(denoise(IMAGE, (0.1, 0.1), **ROF) - expected).max() > 0.03


def test_a_weight_on_chrominance_alone_keeps_the_luminance():
    x = denoise(IMAGE, (0, 100), **ROF)
    np.testing.assert_allclose(x.sum(0), IMAGE.sum(0), atol=1e-12)
    assert np.ptp(x[0] - x[2]) + np.ptp(x[0] - x[1]) < 1e-9


def test_pictures_keep_their_kind_and_grey_stays_grey():
    picture = Image.fromarray(ASTRONAUT[:20, :20]).convert("RGBA")
    assert denoise(picture, 0, **ROF) == picture
    grey = denoise(np.stack([IMAGE[0]] * 3), 0.1 * np.sqrt(3), **ROF)
    assert np.ptp(grey, axis=0).max() == 0
    np.testing.assert_allclose(grey[0], denoise(IMAGE[0], 0.1, **ROF), atol=3e-3)


@pytest.mark.parametrize(
    ("image", "model", "message"),
    [
        (np.ones((4, 5, 5)), {}, "has 4 channels"),
        (IMAGE, dict(bounds=(0, 1)), "clip the result"),
        (IMAGE, dict(joint_channels=True), "color='rgb'"),
        (IMAGE, dict(regularizer=NuclearTV()), "color='rgb'"),
        (IMAGE, dict(color="lab"), "'rgb'.*'opponent'"),
    ],
)
def test_what_cannot_be_rotated_is_refused(image, model, message):
    with pytest.raises(ValueError, match=message):
        denoise(image, 0.1, **ROF | model)


@pytest.mark.parametrize("fidelity", ["l2", "huber"])
@pytest.mark.parametrize("kind", [dict(tol=1e-9), dict(unroll=10)], ids=["implicit", "unrolled"])
def test_gradients_match_finite_differences(fidelity, kind):
    def loss(image, weight):
        x = denoise(image, weight, fidelity=fidelity, fidelity_delta=0.3, color="opponent", **kind)
        return (x * torch.from_numpy(COUNTS)).sum()

    inputs = [
        torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in (IMAGE, [0.05, 0.1])
    ]
    gradients, step = torch.autograd.grad(loss(*inputs), inputs), 1e-4
    with torch.no_grad():
        for k, direction in enumerate([inputs[0].flip(-1), inputs[1].flip(0)]):
            moves = (
                dict(enumerate(inputs)) | {k: inputs[k] + s * direction} for s in (step, -step)
            )
            above, below = (loss(*moved.values()) for moved in moves)
            slope = (above - below) / (2 * step)
            assert float((gradients[k] * direction).sum()) == pytest.approx(float(slope), rel=0.01)


def test_forward_mode_passes_through_the_rotation():
    image, options = torch.from_numpy(IMAGE), dict(unroll=2, **ROF)
    with forward_ad.dual_level():
        x = denoise(forward_ad.make_dual(image, torch.ones_like(image)), 0.1, **options)
        # A brighter picture has a solution that is as much brighter.
        torch.testing.assert_close(forward_ad.unpack_dual(x).tangent, torch.ones_like(image))


def test_the_layer_the_transform_and_a_device_give_the_same():
    images = torch.from_numpy(np.stack([IMAGE, COUNTS])).float()
    expected = denoise(images, 0.1, **ROF)
    layer = nn.TVDenoise(torch.tensor([0.1, 0.2]).reshape(2, 1, 1), learnable=True, **ROF)
    with PretendDevice("mps") as gpu:
        there = denoise(images.to(gpu.device), 0.1, **ROF).cpu()
    mapped = torch.vmap(lambda image: denoise(image, 0.1, **ROF))(images)
    for found in layer(images), transforms.TVDenoise(0.1, **ROF)(images), there, mapped:
        torch.testing.assert_close(found, expected, atol=3e-3, rtol=0)
    torch.compile(layer, backend="eager", fullgraph=True)(images).square().sum().backward()
    assert layer.log_weight.grad.shape == (2, 1, 1)
    assert layer.log_weight.grad.all()


def noisy(clean, deviations, correlation=0.0):
    noise = np.random.default_rng(0).normal(size=clean.shape)
    noise = ndimage.gaussian_filter(noise, (correlation, correlation, 0))
    return np.uint8((clean + noise / noise.std() * deviations).round().clip(0, 255))


def automatic(pixels):
    return denoise(pixels, "auto", channel_axis=-1, **ROF)


@pytest.mark.parametrize(
    ("clean", "deviations", "correlation"),
    [
        (ASTRONAUT, 25, 0),
        (ASTRONAUT, (14, 6, 20), 0.7),
        (ASTRONAUT // 4, 20, 0),
    ],
    ids=["white", "correlated and unequal", "clipped at black"],
)
def test_the_automatic_weights_are_within_a_decibel_of_the_best(clean, deviations, correlation):
    pixels = noisy(clean, deviations, correlation)
    x, result = denoise_with_result(pixels, "auto", channel_axis=-1, **ROF)
    assert result.weight.shape == result.noise.shape == (3,)
    np.testing.assert_array_equal(denoise(pixels, result.weight, channel_axis=-1, **ROF), x)
    others = ([a * 0.01, b * 0.01] for a in (2, 4, 8) for b in (5, 10, 20))
    best = max(psnr(clean, denoise(pixels, w, channel_axis=-1, tol=1e-2, **ROF)) for w in others)
    assert psnr(clean, x) > best - 1


def test_a_grey_picture_in_rgb_is_denoised_and_a_clean_one_kept():
    grey = ASTRONAUT[..., 1:2]
    assert psnr(grey.repeat(3, -1), automatic(noisy(grey, 15).repeat(3, -1))) > 30
    clean = skimage.data.chelsea()
    assert np.abs(automatic(clean) - clean.astype(int)).mean() < 2
    flat = np.full((64, 64, 3), (10, 200, 30), np.uint8)
    np.testing.assert_array_equal(automatic(flat), flat)


def test_a_border_does_not_hide_the_noise():
    pixels = noisy(ASTRONAUT, 15)
    framed = np.pad(pixels, ((64, 64), (64, 64), (0, 0)), constant_values=250)
    inside = automatic(framed)[64:-64, 64:-64]
    assert psnr(ASTRONAUT, inside) > psnr(ASTRONAUT, automatic(pixels)) - 0.3


@pytest.mark.parametrize("paper", ["white", "silver"])
def test_text_is_not_taken_for_noise(paper):
    page = Image.new("RGB", (160, 120), paper)
    for top, ink in zip(range(0, 120, 12), cycle(["black", "red", "white"])):
        ImageDraw.Draw(page).text((0, top), "Sphinx of black quartz, judge my vow", fill=ink)
    assert np.abs(automatic(pixels := np.asarray(page)) - pixels.astype(int)).mean() < 2


@pytest.mark.parametrize("fidelity", ["l2", "huber"])
def test_other_models_choose_their_weights_too(fidelity):
    clean, blur = ASTRONAUT[40:88, 40:88], Convolution(gaussian_kernel(1.0), (48, 48))
    data = noisy(np.moveaxis(blur(torch.from_numpy(1.0 * clean).movedim(-1, 0)).numpy(), 0, -1), 8)
    model = dict(fidelity=fidelity, channel_axis=-1, tol=1e-2)
    x, result = restore_with_result(data, blur, "auto", color="opponent", **model)
    assert psnr(clean, x) > psnr(clean, restore(data, blur, "auto", **model)) + 0.3
    assert result.weight.shape == (3,)


def test_a_mosaic_is_filled_in_better_than_channel_by_channel():
    clean, sampled = ASTRONAUT[40:72, 40:72], np.zeros((32, 32, 3), bool)
    sampled[::2, ::2, 0] = sampled[1::2, 1::2, 2] = sampled[::2, 1::2, 1] = sampled[
        1::2, ::2, 1
    ] = 1
    model = dict(mask=sampled, channel_axis=-1, fidelity="l2", tol=1e-2)
    rgb, opponent = (denoise(clean * sampled, 0.002, color=c, **model) for c in ("rgb", "opponent"))
    assert psnr(clean, opponent) > psnr(clean, rgb) + 3


def read(path):
    return np.asarray(Image.open(path))


def test_photographs_from_cameras(shared_data):
    """Tuned non-local means reaches 36.3 dB on these."""
    paths = sorted((shared_data / "camera" / "cc").glob("*_real.png"))
    scores = [psnr(read(str(p).replace("_real", "_mean")), automatic(read(p))) for p in paths]
    assert np.mean(scores) > 36.5
