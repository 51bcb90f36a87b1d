import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from skimage.restoration import denoise_tv_chambolle

from tests.reference import camera, total_variation
from torchpdhg import ConvergenceWarning, denoise
from torchpdhg.imaging import denoise_with_result

rng = np.random.default_rng(0)
NOISY = np.clip(camera(24) + rng.normal(0, 0.1, (24, 24)), 0, 1)
BYTES = rng.integers(0, 256, (8, 9, 4), dtype=np.uint8)


def test_l2_is_scikit_images_model():
    expected = denoise_tv_chambolle(NOISY, 0.1, eps=1e-12, max_num_iter=5000)
    np.testing.assert_allclose(denoise(NOISY, fidelity="l2", tol=1e-8), expected, atol=1e-3)


def test_lam_is_the_inverse_of_weight():
    by_lam, by_weight = denoise(NOISY, lam=8, fidelity="l2"), denoise(NOISY, 1 / 8, fidelity="l2")
    np.testing.assert_allclose(by_lam, by_weight, atol=1e-9)


@pytest.mark.parametrize("fidelity", ["l1", "l2"])
class TestFaultsSeenElsewhere:
    def test_a_saturated_checkerboard_does_not_wrap_around(self, fidelity):
        board = np.kron(np.indices((4, 4)).sum(0) % 2, np.ones((4, 4)))
        as_float = denoise(board, 0.1, fidelity=fidelity)
        assert 0 <= as_float.min() <= as_float.max() <= 1
        as_bytes = denoise(np.uint8(255 * board), 0.1, fidelity=fidelity)
        np.testing.assert_allclose(as_bytes, 255 * as_float, atol=0.51)

    def test_a_larger_weight_is_never_rougher(self, fidelity):
        results = [denoise(NOISY, weight, fidelity=fidelity) for weight in (0.01, 0.1, 1)]
        variations = [total_variation(image) for image in (NOISY, *results)]
        assert variations == sorted(variations, reverse=True)
        assert variations[-1] < variations[0] / 2

    def test_the_three_depths_give_one_picture(self, fidelity):
        pixels = np.uint8(255 * NOISY)
        expected = denoise(np.float32(pixels) / 255, fidelity=fidelity)
        np.testing.assert_allclose(
            denoise(pixels, fidelity=fidelity) / 255, expected, atol=0.51 / 255
        )
        deep = denoise(np.uint16(pixels) * 257, fidelity=fidelity)
        np.testing.assert_allclose(deep / 65535, expected, atol=0.51 / 65535)

    @pytest.mark.parametrize("backend", ["torch", "numba"])
    def test_a_batch_equals_separate_solves(self, fidelity, backend, device):
        if backend == "numba" and device.type != "cpu":
            pytest.skip("a CPU back end")
        batch = torch.tensor(np.stack([NOISY, 2 * NOISY.T])[:, None], device=device)
        options = dict(fidelity=fidelity, backend=backend)
        together, result = denoise_with_result(batch, [0.01, 1], **options)
        assert result.iterations[0] != result.iterations[1]
        for index, weight in enumerate([0.01, 1]):
            alone, single = denoise_with_result(batch[index], weight, **options)
            torch.testing.assert_close(together[index], alone, rtol=0, atol=1e-10)
            assert result.iterations[index] == single.iterations


def test_a_faint_step_in_16_bits_survives():
    step = np.full((16, 16), 1000, np.uint16)
    step[:, 8:] = 1010
    np.testing.assert_array_equal(denoise(step), step)


def test_channels_last_needs_channel_axis():
    image = rng.random((8, 8, 3))
    with pytest.raises(ValueError, match="channel_axis"):
        denoise(image)
    expected = np.stack([denoise(image[..., channel]) for channel in range(3)], axis=-1)
    np.testing.assert_array_equal(denoise(image, channel_axis=-1), expected)


@pytest.mark.parametrize(
    "dtype", ["bool", "uint8", "int16", ">u2", "int32", "uint64", "float16", ">f4", "float64"]
)
def test_arrays_keep_their_type_and_weight_zero_their_values(dtype):
    image = (BYTES[::-1, :, 0] // 2).astype(dtype)
    image.flags.writeable = False
    result = denoise(image[:, ::-1], 0)
    assert result.dtype == image.dtype
    np.testing.assert_array_equal(result, image[:, ::-1])


@pytest.mark.parametrize(
    "dtype", [torch.uint8, torch.uint16, torch.float16, torch.bfloat16, torch.float32]
)
def test_tensors_keep_their_type_and_are_not_changed(dtype, device):
    scale = 1 if dtype.is_floating_point else torch.iinfo(dtype).max
    image = torch.tensor(NOISY * scale, device=device).to(dtype).T
    before, result = image.clone(), denoise(image, fidelity="l2")
    assert (result.dtype, result.device) == (dtype, image.device)
    assert torch.equal(image, before)
    np.testing.assert_allclose(
        result.cpu().double() / scale, denoise(NOISY.T, fidelity="l2"), atol=0.01
    )


@pytest.mark.parametrize("mode", ["1", "L", "LA", "I;16", "I", "F", "RGB", "RGBA", "CMYK"])
def test_pil_images_keep_their_mode_and_alpha(mode):
    picture = Image.fromarray(BYTES if "A" in mode else BYTES[..., 0]).convert(mode)
    assert denoise(picture, 0).tobytes() == picture.tobytes()
    result = denoise(picture, 1)
    assert (result.mode, result.size) == (mode, picture.size)
    assert result.tobytes() != picture.tobytes()
    if "A" in mode:
        assert result.getchannel("A") == picture.getchannel("A")


def test_a_palette_is_denoised_as_its_colours():
    picture = Image.fromarray(BYTES[..., :3]).quantize(16)
    assert denoise(picture) == denoise(picture.convert("RGB"))


@given(
    st.sampled_from([(1, 1), (1, 9), (9, 1), (2, 1, 5, 5)]),
    st.floats(-1e6, 1e6),
    st.sampled_from(["l1", "l2"]),
)
def test_constant_images_stay(shape, value, fidelity):
    image = np.full(shape, value, np.float32)
    np.testing.assert_array_equal(denoise(image, fidelity=fidelity), image)


def test_masked_pixels_do_not_matter_even_as_nan():
    image, mask = rng.random((9, 10, 3)), rng.random((9, 10)) > 0.3
    holed = np.where(mask[..., None], image, np.nan)
    expected = denoise(image, mask=mask, channel_axis=-1)
    for form in mask, mask[..., None], np.uint8(mask), 255 * np.uint8(mask):
        np.testing.assert_array_equal(denoise(holed, mask=form, channel_axis=-1), expected)
    assert np.isnan(holed).any()


def test_a_tight_tolerance_is_reached_from_float32():
    result = denoise_with_result(np.float32(NOISY), tol=1e-8)[1]
    assert result.gap <= 1e-8


def test_stopping_short_warns_and_a_fixed_count_does_not():
    with pytest.warns(ConvergenceWarning, match="raise max_iter") as caught:
        denoise(NOISY, max_iter=3)
    assert caught[0].filename == __file__
    assert denoise_with_result(NOISY, tol=0, max_iter=3)[1].iterations == 3
    denoise(NOISY, tol=0, max_iter=3)


@pytest.mark.parametrize(
    ("image", "arguments", "error", "words"),
    [
        (np.where(NOISY > 0.9, np.nan, NOISY), {}, ValueError, "NaN or infinite pixels"),
        (np.full((5, 5), np.inf), dict(mask=np.eye(5)), ValueError, "NaN or infinite pixels"),
        (np.zeros((0, 5)), {}, ValueError, "empty"),
        (np.zeros(5), {}, ValueError, "too few axes"),
        (np.zeros((2, 9, 9, 3)), {}, ValueError, "channel_axis"),
        (NOISY + 1j, {}, TypeError, "complex"),
        ("picture.png", {}, TypeError, "read_image"),
        ([["a"]], {}, TypeError, "must hold numbers"),
        (NOISY, dict(spatial_dims=2.0), ValueError, "spatial_dims must be"),
        (BYTES, dict(channel_axis=2.0), ValueError, "is not an axis"),
        (BYTES[..., 0], dict(bounds=(16, 235)), ValueError, "divide them by 255"),
        (np.eye(8, dtype=np.uint16), dict(bounds=(0, 4095)), ValueError, "divide them by 65535"),
        (NOISY, dict(weight=-1), ValueError, "weight must not be negative"),
        (NOISY, dict(weight=np.nan), ValueError, "weight holds NaN"),
        (NOISY, dict(weight=np.ones(24)), ValueError, "weight has shape"),
        (NOISY, dict(lam=0), ValueError, "lam must be positive"),
        (NOISY, dict(weight=1, lam=1), ValueError, "either weight or lam"),
        (NOISY, dict(mask=np.ones((24, 23))), ValueError, "mask has shape"),
        (NOISY, dict(mask=NOISY > 2), ValueError, "trusts no pixel"),
        (NOISY, dict(mask=-NOISY), ValueError, "mask must not be negative"),
        (NOISY, dict(mask=torch.ones(24, 24, device="meta")), ValueError, "mask is on meta"),
        (NOISY, dict(fidelity="l3"), ValueError, "fidelity must be one of"),
        (NOISY, dict(spacing=(1, 1, 1)), ValueError, "spacing must be"),
        (NOISY, dict(device="nowhere"), ValueError, "'nowhere' cannot be used"),
        (NOISY, dict(tol=-1), ValueError, "tol must be"),
    ],
)
def test_bad_input_is_named(image, arguments, error, words):
    with pytest.raises(error, match=words):
        denoise(image, **arguments)
