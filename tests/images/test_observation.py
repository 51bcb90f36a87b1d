"""Values at the ends of the floating-point range, and arrays that would be misread."""

import numpy as np
import pytest

from torchpdhg import denoise

IMAGE = np.random.default_rng(0).random((12, 13), np.float32)


@pytest.mark.parametrize("scale", [1e-39, 1e-25, 1e25, 1e38])
def test_float32_of_any_size_gives_the_same_picture(scale):
    scaled = denoise(IMAGE * np.float32(scale), 0.1 * scale, fidelity="l2", max_iter=500)
    assert scaled.dtype == np.float32
    expected = denoise(IMAGE, 0.1, fidelity="l2")
    np.testing.assert_allclose(scaled.astype(float) / scale, expected, atol=1e-3)


@pytest.mark.parametrize("scale", [1e-200, -1e200])
def test_values_that_cannot_be_squared_are_refused(scale):
    with pytest.raises(ValueError, match="rescale it"):
        denoise(IMAGE.astype(float) * scale)


def test_a_marker_of_missing_data_must_be_masked():
    known = IMAGE < 0.9
    marked = np.where(known, IMAGE, np.finfo(np.float32).min)
    with pytest.raises(ValueError, match="marks missing data"):
        denoise(marked)
    with pytest.raises(TypeError, match="masked array"):
        denoise(np.ma.masked_array(IMAGE, ~known))
    np.testing.assert_array_equal(denoise(marked, mask=known), denoise(IMAGE, mask=known))
