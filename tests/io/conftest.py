import numpy as np
import pytest

from torchpdhg.io import read_image, write_image


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def noise():
    """Seeded pixels over the whole range of a dtype, or up to `top`."""
    rng = np.random.default_rng(0)

    def make(shape, dtype=np.uint8, top=None):
        if np.dtype(dtype).kind == "f":
            return (1000 * rng.standard_normal(shape)).astype(dtype)
        limits = np.iinfo(dtype)
        return rng.integers(limits.min, top or limits.max, shape, dtype, endpoint=True)

    return make


@pytest.fixture
def copy_image():
    """Read one file and write another from it; return the name of the copy."""

    def copy(source, output):
        write_image(output, read_image(source))
        return output

    return copy
