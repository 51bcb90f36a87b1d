"""Whole-array work that is cut into blocks gives what one pass would."""

import numpy as np
import pytest
import torch

from torchpdhg import _threads
from torchpdhg._layout import from_working, read_layout, to_working


@pytest.fixture(autouse=True)
def _small_blocks_on_three_threads(monkeypatch):
    monkeypatch.setattr(_threads, "_BLOCK", 16)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)


@pytest.mark.parametrize("shape", [(), (0, 5), (31,), (1000,), (3, 41, 13), (1, 1, 999), (5,) * 5])
def test_blocks_cover_an_array_once(shape):
    visits = np.zeros(shape, int)
    _threads.for_each_block(lambda at: np.add(visits[at], 1, out=visits[at]), shape, 3)
    assert (visits == 1).all()


@pytest.mark.parametrize("kind", [np.asarray, torch.from_numpy])
@pytest.mark.parametrize(("dtype", "scale"), [(np.uint8, 255), (np.uint16, 65535), (np.int16, 1)])
def test_pixels_with_their_channels_last_are_converted_and_rounded(kind, dtype, scale):
    limits, rng = np.iinfo(dtype), np.random.default_rng(0)
    pixels = rng.integers(limits.min, limits.max, (41, 13, 3), dtype, endpoint=True)
    arranged, layout = read_layout(kind(pixels), -1, 2)
    floats = to_working(arranged, None, torch.device("cpu"))
    np.testing.assert_array_equal(floats, np.float32(pixels.transpose(2, 0, 1)) / np.float32(scale))

    moved = 1.3 * floats - 0.1
    result = np.asarray(from_working(moved, kind(pixels), layout))
    expected = np.rint(moved.numpy() * scale).clip(limits.min, limits.max).transpose(1, 2, 0)
    assert result.dtype == dtype
    np.testing.assert_array_equal(result, expected)
