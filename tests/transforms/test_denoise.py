import multiprocessing
import pickle
import threading

import numpy as np
import PIL.Image
import pytest
import torch
from torch.utils.data import DataLoader
from torchvision import tv_tensors
from torchvision.transforms import v2

from torchpdhg import denoise
from torchpdhg.transforms import TVDenoise


def pixels(*shape):
    return torch.randint(256, shape, generator=torch.Generator().manual_seed(0), dtype=torch.uint8)


@pytest.mark.parametrize("dtype", [torch.uint8, torch.float16, torch.float32])
@pytest.mark.parametrize("kind", [torch.as_tensor, tv_tensors.Image, tv_tensors.Video])
def test_keeps_the_type_and_the_dtype(device, kind, dtype):
    plain = v2.functional.to_dtype(pixels(2, 3, 6, 8), dtype, scale=True).to(device)
    found = TVDenoise(0.1, fidelity="l2")(kind(plain))
    assert (type(found), found.dtype) == (type(kind(plain)), dtype)
    assert torch.equal(found, denoise(plain, 0.1, fidelity="l2"))


@pytest.mark.parametrize("mode", ["L", "RGB", "RGBA"])
def test_pil_images(mode):
    image = PIL.Image.fromarray(pixels(6, 8, 3).numpy()).convert(mode)
    found = TVDenoise(0.7)(image)
    assert (found.mode, found.size) == (mode, image.size)
    expected = TVDenoise(0.7)(v2.functional.pil_to_tensor(image))
    np.testing.assert_array_equal(v2.functional.pil_to_tensor(found), expected)


def test_everything_but_the_image_passes_through():
    others = dict(
        mask=tv_tensors.Mask(pixels(6, 8)),
        boxes=tv_tensors.BoundingBoxes([[0, 0, 2, 2]], format="XYXY", canvas_size=(6, 8)),
        labels=torch.tensor([3]),
        name="cat",
    )
    if hasattr(tv_tensors, "KeyPoints"):
        others["points"] = tv_tensors.KeyPoints([[1, 2]], canvas_size=(6, 8))
    for image in tv_tensors.Image(pixels(3, 6, 8)), pixels(3, 6, 8):
        denoised, target = v2.Compose([TVDenoise(0.7)])(image, others)
        assert not torch.equal(denoised, image)
        assert all(target[key] is value for key, value in others.items())


def test_a_narrow_image_is_read_with_its_channels_first():
    narrow = pixels(3, 8, 4)
    assert torch.equal(TVDenoise(0.7)(narrow), denoise(narrow, 0.7, channel_axis=0))
    with pytest.raises(ValueError, match="channel_axis"):
        TVDenoise(0.7)(pixels(8, 8, 3))


def test_a_range_follows_the_seed_and_serves_a_whole_sample():
    transform, image = TVDenoise((0.05, 0.3), fidelity="l2"), tv_tensors.Image(pixels(1, 6, 8))
    with torch.random.fork_rng():
        torch.manual_seed(0)
        weights = [transform.make_params([])["weight"] for _ in range(100)]
        torch.manual_seed(0)
        first, second = transform(image, image)
    assert 0.05 <= min(weights) < 0.07 < 0.28 < max(weights) <= 0.3
    assert torch.equal(first, second)
    assert torch.equal(first, denoise(pixels(1, 6, 8), weights[0], fidelity="l2"))


def test_a_fixed_weight_draws_nothing():
    state = torch.get_rng_state()
    TVDenoise(0.5)(pixels(6, 8))
    assert torch.equal(torch.get_rng_state(), state)


def test_pickles():
    transform = TVDenoise((0.1, 0.2), fidelity="l2", joint_channels=True)
    assert repr(pickle.loads(pickle.dumps(transform))) == (
        "TVDenoise(weight=(0.1, 0.2), fidelity='l2', joint_channels=True)"
    )


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize(
    "start", sorted({"fork", "spawn"} & {*multiprocessing.get_all_start_methods()})
)
def test_workers_run_after_the_parent_has_solved(start):
    transform, images = TVDenoise(0.1, fidelity="l2"), list(pixels(2, 3, 128, 128))
    expected = [transform(image) for image in images]
    options = dict(num_workers=1, multiprocessing_context=start, timeout=120)
    found = list(DataLoader(images, batch_size=None, collate_fn=transform, **options))
    torch.testing.assert_close(found, expected, atol=0, rtol=0)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_worker_starts_no_threads_of_ours():
    def threads_after(image):
        TVDenoise(0.1, fidelity="l2")(image)
        return [thread.name for thread in threading.enumerate() if "torchpdhg" in thread.name]

    options = dict(num_workers=1, multiprocessing_context="fork", timeout=120)
    loader = DataLoader([pixels(3, 256, 256)], batch_size=None, collate_fn=threads_after, **options)
    assert list(loader) == [[]]


@pytest.mark.parametrize(
    ("arguments", "error"),
    [
        (dict(weight=-0.1), ValueError),
        (dict(weight=(0.2, 0.1)), ValueError),
        (dict(weight=(0.1, 0.2, 0.3)), TypeError),
        (dict(fidelity="l3"), ValueError),
        (dict(tolerance=1e-3), TypeError),
    ],
)
def test_bad_arguments_are_refused_at_once(arguments, error):
    with pytest.raises(error, match=next(iter(arguments))):
        TVDenoise(**arguments)
