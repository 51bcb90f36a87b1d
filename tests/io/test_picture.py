import inspect
import pickle
from dataclasses import replace

import numpy as np
import pytest
import tifffile
import torch

from torchpdhg.io import Picture, read_image, write_image

GREY = np.arange(20, dtype=np.uint8).reshape(4, 5)


def test_the_constructor_takes_only_documented_attributes():
    for name in inspect.signature(Picture).parameters:
        assert f"        {name}: " in Picture.__doc__
    picture = Picture(torch.from_numpy(GREY), "YX")
    assert (picture.format, picture.parts, picture.dtype) == (None, (picture,), np.uint8)


@pytest.mark.parametrize(
    "metadata",
    [
        dict(color="grey"),
        dict(color="rgb"),
        dict(alpha=-1),
        dict(max_value=1023),
        dict(max_value=0),
        dict(resolution=300),
        dict(resolution_unit="mm"),
        dict(spacing=(1, 1)),
        dict(spacing=dict(Z=2)),
        dict(spacing=dict(Y=0, X=1)),
    ],
    ids=str,
)
def test_metadata_that_cannot_be_written_is_named(metadata):
    with pytest.raises(ValueError, match=next(iter(metadata))):
        Picture(GREY, "YX", **metadata)


def test_what_would_be_lost_or_blamed_on_the_file_is_refused(tmp_path):
    with pytest.raises(ValueError, match="only in its ending"):
        Picture(GREY[None], "YYX")
    with pytest.raises(TypeError, match="mask"):
        write_image(tmp_path / "out.tif", np.ma.masked_less(GREY, 5))
    write_image(tmp_path / "out.tif", GREY)
    with pytest.raises(TypeError, match="max_pixels"):
        read_image(tmp_path / "out.tif", max_pixels="1e9")


def test_a_changed_copy_keeps_the_rest_of_the_file(tmp_path):
    with tifffile.TiffWriter(tmp_path / "in.tif") as writer:
        writer.write(GREY, description="a note", metadata=None, compression="lzw")
        writer.write(GREY.T, metadata=None)
    picture = pickle.loads(pickle.dumps(read_image(tmp_path / "in.tif")))
    assert isinstance(picture, Picture)
    changed = replace(picture.with_pixels(GREY + 1), resolution=(3, 4), resolution_unit="cm")
    write_image(tmp_path / "out.tif", changed)
    with tifffile.TiffFile(tmp_path / "out.tif") as tiff:
        first, second = tiff.pages
        assert (first.description, first.compression.name) == ("a note", "LZW")
        assert first.resolution == (3, 4)
        np.testing.assert_array_equal(first.asarray(), GREY + 1)
        np.testing.assert_array_equal(second.asarray(), GREY.T)


@pytest.mark.parametrize("dialect", ["imagej", "ome"])
@pytest.mark.parametrize(
    "change",
    [
        dict(spacing=dict(Z=1, Y=0.25, X=0.5)),
        dict(spacing_unit="nm"),
        dict(pixels=np.ones((2, 4, 5), np.float32)),
    ],
    ids=lambda change: next(iter(change)),
)
def test_a_change_that_outdates_the_description_is_written_and_told(tmp_path, dialect, change):
    sizes = {f"PhysicalSize{axis}": 1 for axis in "ZYX"} if dialect == "ome" else dict(unit="um")
    stack, metadata = np.stack([GREY, GREY]), dict(axes="ZYX", **sizes)
    tifffile.imwrite(tmp_path / "in.tif", stack, metadata=metadata, **{dialect: True})
    changed = replace(read_image(tmp_path / "in.tif"), **change)
    with pytest.warns(UserWarning, match="no longer fits"):
        write_image(tmp_path / "out.tif", changed)
    written = read_image(tmp_path / "out.tif")
    for name in "axes", "dtype", "spacing", "spacing_unit":
        assert getattr(written, name) == getattr(changed, name)
