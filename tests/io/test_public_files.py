"""Files that other programs wrote must look the same to an independent reader after a copy."""

import numpy as np
import png
import pytest
from PIL import Image, ImageOps, ImageSequence

from torchpdhg.io import read_image


def as_pypng_sees(path):
    width, height, rows, info = png.Reader(bytes=path.read_bytes()).asRGBA()
    return np.array(list(rows)).reshape(height, width, 4) / (2 ** info["bitdepth"] - 1)


def as_pillow_sees(path):
    with Image.open(path) as image:
        pages = [ImageOps.exif_transpose(page) for page in ImageSequence.Iterator(image)]
    return [np.array(page.convert("RGB") if page.mode == "P" else page, float) for page in pages]


@pytest.fixture
def pairs(shared_data, copy_image, tmp_path):
    def copy_all(pattern):
        sources = sorted((shared_data / "formats").glob(pattern))
        assert sources
        return [(source, copy_image(source, tmp_path / source.name)) for source in sources]

    return copy_all


def test_png_suite(pairs):
    for source, copy in pairs("*/*.png"):
        np.testing.assert_array_equal(as_pypng_sees(copy), as_pypng_sees(source), source.name)


def test_tiff(pairs):
    for source, copy in pairs("*/*.tif*"):
        for page, expected in zip(as_pillow_sees(copy), as_pillow_sees(source), strict=True):
            np.testing.assert_array_equal(page, expected, source.name)


def test_jpeg(pairs):
    for source, copy in pairs("*/*.jpg"):
        error = as_pillow_sees(copy)[0] - as_pillow_sees(source)[0]
        assert 10 * np.log10(255**2 / np.mean(error**2)) > 40, source.name
        assert read_image(copy).icc_profile == Image.open(source).info.get("icc_profile")
