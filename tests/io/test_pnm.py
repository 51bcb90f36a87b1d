from pathlib import Path

import numpy as np
import pytest

from torchpdhg.io import ImageFileError, read_image


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (b"P1\n3 1\n101", [[0, 255, 0]]),
        (b"P4\n3 2\n\xa0\x40", [[0, 255, 0], [255, 0, 255]]),
        (b"P2\n# a comment\n3 1\n15\n0 1 15\n", [[0, 17, 255]]),
        (b"P3 1 1 255 1 2 3", [[[1, 2, 3]]]),
        (b"P5 1 2 255\n\n\x20", [[10], [32]]),
        (b"P5 2 1 255\nab\n", [[97, 98]]),
        (b"P5\r\n2 1\r\n255\r\nab", [[97, 98]]),
        (b"P5 2 1 1023\n\x00\x00\x03\xff", [[0, 65535]]),
        (b"P6 1 1 65535\n\x00\xff\x01\x00\x9c\x40", [[[255, 256, 40000]]]),
    ],
)
def test_files_worked_out_by_hand(copy_image, content, expected):
    Path("in.pnm").write_bytes(content)
    assert read_image("in.pnm").pixels.tolist() == expected
    assert read_image(copy_image("in.pnm", "out.pnm")).pixels.tolist() == expected


@pytest.mark.parametrize("maximum", [2, 100, 255, 256, 1023, 4095, 65534, 65535])
def test_every_level_and_the_maximum_are_kept(copy_image, maximum):
    raster = np.arange(maximum + 1, dtype=">u2" if maximum > 255 else "u1").tobytes()
    header = f"P5 {maximum + 1} 1 {maximum}\n".encode()
    Path("in.pgm").write_bytes(header + raster)
    copied = Path(copy_image("in.pgm", "out.pgm")).read_bytes()
    assert copied.endswith(raster)
    assert copied.removesuffix(raster).split() == header.split()


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        (b"P5 1 1 255\naP5 1 1 255\nb", "several images"),
        (b"P2 2 1 15\n3 16", "above its stated maximum"),
        (b"P2 2 2 15\n3 1", "truncated"),
        (b"P5 0 0 255\n", "empty"),
    ],
)
def test_faulty_files_are_refused(content, complaint):
    Path("in.pgm").write_bytes(content)
    with pytest.raises(ImageFileError, match=complaint):
        read_image("in.pgm")
