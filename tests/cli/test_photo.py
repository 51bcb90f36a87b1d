"""`--photo`, `--color`, and the hint that leads to them."""

import json

import numpy as np
import pytest
import skimage.data
import tifffile
from PIL import Image

from torchpdhg import denoise, restore
from torchpdhg.cli import main
from torchpdhg.operators import Downsample

CLEAN, RNG = skimage.data.astronaut()[60:124, 170:242], np.random.default_rng(0)
NOISY = np.uint8((CLEAN + RNG.normal(0, 12, CLEAN.shape)).round().clip(0, 255))
SPECKLED = np.where(RNG.random(CLEAN.shape) < 0.05, np.uint8(255), CLEAN)
OPPONENT = dict(fidelity="l2", color="opponent", channel_axis=-1)


@pytest.fixture
def run(tmp_path):
    def command(picture, name, *flags, suffix=".png"):
        picture = picture if isinstance(picture, Image.Image) else Image.fromarray(picture)
        picture.save(source := tmp_path / f"in{suffix}")
        status = main([name, str(source), "-o", str(output := tmp_path / f"out{suffix}"), *flags])
        return np.asarray(Image.open(output)) if status == 0 else status

    return command


def test_photo_stands_for_three_settings(run, capsys):
    found = run(NOISY, "denoise", "--photo", "--json")
    np.testing.assert_array_equal(found, denoise(NOISY, "auto", **OPPONENT))
    report = json.loads(capsys.readouterr().out)
    assert (len(report["weight"]), report["converged"]) == (3, True)


def test_other_flags_override_it(run):
    found = run(NOISY, "denoise", "--photo", "--weight", "0.02", "--chroma-weight", "0.2")
    np.testing.assert_array_equal(found, denoise(NOISY, (0.02, 0.2), **OPPONENT))
    found = run(NOISY, "denoise", "--color", "rgb", "--photo")
    np.testing.assert_array_equal(found, denoise(NOISY, "auto", **OPPONENT | dict(color="rgb")))


@pytest.mark.parametrize("mode", ["L", "CMYK"])
def test_it_takes_pictures_that_are_not_rgb(run, mode):
    pixels = np.asarray(picture := Image.fromarray(NOISY).convert(mode))
    expected = denoise(pixels, "auto", fidelity="l2", channel_axis=-1 if mode == "CMYK" else None)
    np.testing.assert_array_equal(run(picture, "denoise", "--photo", suffix=".tif"), expected)


def test_three_pages_are_red_green_and_blue(tmp_path):
    source, output = tmp_path / "in.tif", tmp_path / "out.tif"
    tifffile.imwrite(source, np.moveaxis(NOISY, -1, 0), imagej=True, metadata=dict(axes="CYX"))
    assert main(["denoise", str(source), "-o", str(output), "--photo"]) == 0
    found = np.moveaxis(tifffile.imread(output), 0, -1)
    np.testing.assert_array_equal(found, denoise(NOISY, "auto", **OPPONENT))


def test_one_missing_value_hardly_changes_the_weights(tmp_path, capsys):
    pixels = np.float32(NOISY / 255)
    for _ in range(2):
        tifffile.imwrite(source := tmp_path / "in.tif", pixels, photometric="rgb")
        assert (
            main(["denoise", str(source), "-o", str(tmp_path / "o.tif"), "--photo", "--json"]) == 0
        )
        pixels[0, 0, 1] = np.nan
    whole, holed = (json.loads(line)["weight"] for line in capsys.readouterr().out.splitlines())
    assert holed == pytest.approx(whole, rel=0.05)


def test_the_other_commands_take_opponent_colour(run):
    small, weights = NOISY[:16, :16], ["--weight", "0.01", "--chroma-weight", "0.05"]
    found = run(small, "upscale", "--factor", "2", "--color", "opponent", *weights)
    expected = restore(small, Downsample((32, 32), 2), (0.01, 0.05), **OPPONENT)
    np.testing.assert_allclose(found.astype(int), expected, atol=1)


@pytest.mark.parametrize(
    ("picture", "flags", "is_suggested"),
    [
        (NOISY, [], True),
        (NOISY, ["--fidelity", "l1"], False),
        (NOISY, ["--photo"], False),
        (NOISY, ["--quiet"], False),
        (SPECKLED, [], False),
        (NOISY[..., 0], [], False),
        (NOISY // 128 * 255, [], False),
    ],
)
def test_the_defaults_suggest_it_for_a_photograph(run, capsys, picture, flags, is_suggested):
    run(picture, "denoise", *flags)
    assert capsys.readouterr().err.count("--photo") == is_suggested


@pytest.mark.parametrize(
    "flags",
    [
        ["--chroma-weight", "1", "--weight", "1"],
        ["--photo", "--chroma-weight", "1"],
        ["--photo", "--bounds", "0", "1"],
        ["--photo", "--joint-channels"],
        ["--color", "opponent", "--max-memory", "1G"],
    ],
)
def test_flags_that_do_not_go_with_it_are_refused(run, flags):
    assert run(NOISY, "denoise", *flags) == 2
