"""The command under torchrun, from disk, and through faults."""

import json
import os
import signal
import subprocess
import sys
import time
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

from tests.distributed.cases import VOLUME
from tests.distributed.launch import LOOPBACK, free_port, launch, pytestmark  # noqa: F401
from torchpdhg import denoise
from torchpdhg._ranks import Ranks
from torchpdhg._solver.result import Status
from torchpdhg.cli import main
from torchpdhg.cli._arguments import byte_count
from torchpdhg.distributed import _resumable, _slab_job
from torchpdhg.io import read_image

COUNTS = np.uint16(VOLUME * 9000)


@pytest.fixture
def command(tmp_path):
    np.save(tmp_path / "volume.npy", VOLUME)
    paths = str(tmp_path / "volume.npy"), str(tmp_path / "out.npy")
    return ["denoise", paths[0], "-o", paths[1], "--spatial-dims", "3", "--device", "cpu"]


def names(folder):
    return sorted(path.name for path in folder.iterdir())


def test_under_torchrun(command, tmp_path):
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node", "2"]
    torchrun += ["--master-addr", "127.0.0.1", "--master-port", free_port()]
    printed = subprocess.check_output(
        [*torchrun, "-m", "torchpdhg", *command, "--json"], env=os.environ | LOOPBACK, timeout=200
    )
    assert json.loads(printed)["converged"]
    np.testing.assert_allclose(
        np.load(tmp_path / "out.npy"), denoise(VOLUME, spatial_dims=3), atol=1e-5
    )
    assert names(tmp_path) == ["out.npy", "volume.npy"]


def write_pages(path):
    pages = [Image.fromarray(page) for page in COUNTS]
    pages[0].save(path, "TIFF", save_all=True, append_images=pages[1:])


def write_with_holes(path):
    stack = np.where(VOLUME % 1 > 0.9, np.nan, VOLUME)
    stack[4] = np.nan
    tifffile.imwrite(path, stack)


IMAGEJ = dict(imagej=True, resolution=(2, 2), metadata=dict(axes="ZYX", spacing=1.5, unit="um"))
FILES = {
    "imagej.tif": lambda path: tifffile.imwrite(path, COUNTS, **IMAGEJ),
    "big-endian.tif": lambda path: tifffile.imwrite(path, COUNTS, byteorder=">"),
    "pages.tif": write_pages,
    "holes.tif": write_with_holes,
    "planar.tif": lambda path: tifffile.imwrite(
        path, COUNTS[:3], photometric="rgb", planarconfig="separate"
    ),
    "alpha.tif": lambda path: tifffile.imwrite(
        path, COUNTS[..., :4], photometric="rgb", extrasamples=[2]
    ),
    "fortran.npy": lambda path: np.save(path, np.asfortranarray(COUNTS.astype(">i2"))),
}


@pytest.mark.parametrize("dims", ["2", "3"])
@pytest.mark.parametrize("suffix", [".tif", ".npy"])
@pytest.mark.parametrize("name", FILES)
def test_mapped_files_come_out_as_decoded_ones_do(name, suffix, dims, tmp_path, capsys):
    FILES[name](tmp_path / name)
    common = ["denoise", str(tmp_path / name), "--spatial-dims", dims, "--json", "--fidelity", "l2"]
    outputs = tmp_path / f"whole{suffix}", tmp_path / f"slabs{suffix}"
    assert main([*common, "-o", str(outputs[0])]) == 0
    assert main([*common, "-o", str(outputs[1]), "--max-memory", "1G"]) == 0
    whole, slabs = map(read_image, outputs)
    assert (slabs.axes, slabs.dtype, slabs.spacing) == (whole.axes, whole.dtype, whole.spacing)
    np.testing.assert_allclose(slabs.pixels, whole.pixels, atol=0.02 if "holes" in name else 1)
    first, second = map(json.loads, capsys.readouterr().out.splitlines())
    assert second["objective"] == pytest.approx(first["objective"], rel=1e-4)
    assert second["unchanged"] == pytest.approx(first["unchanged"], abs=0.01)


def test_tgv_takes_a_cap(command, capsys):
    model = [*command, "--regularizer", "tgv", "--fidelity", "l2", "--json"]
    assert main(model) == 0
    assert main([*model, "--max-memory", "1G"]) == 0
    whole, slabs = map(json.loads, capsys.readouterr().out.splitlines())
    assert slabs["gap"] <= 1e-4
    assert slabs["objective"] == pytest.approx(whole["objective"], rel=1e-4)


def test_a_file_that_must_be_decoded_takes_a_checkpoint_but_no_cap(tmp_path, capsys):
    source, out = tmp_path / "picture.png", tmp_path / "out.png"
    Image.fromarray(COUNTS[0]).save(source)
    command = ["denoise", str(source), "-o", str(out)]
    assert main([*command, "--max-memory", "1G"]) == 1
    assert "uncompressed TIFF" in capsys.readouterr().err
    assert main([*command, "--checkpoint", str(tmp_path / "state")]) == 0
    np.testing.assert_array_equal(read_image(out), denoise(COUNTS[0]))
    assert main([*command, "--checkpoint", str(source)]) == 2
    assert main([*command, "--max-memory", "1G", "--impulse"]) == 2


def test_a_volume_that_cannot_fit_is_refused_from_its_header(command, tmp_path, capsys):
    np.lib.format.open_memmap(tmp_path / "volume.npy", "w+", np.uint8, (8000,) * 3)  # a sparse file
    assert main(command) == 1
    assert "--max-memory" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("text", "size"), [("512M", 2**29), ("1.5gb", 1_500_000_000), ("2 KiB", 2048), ("4e3", 4000)]
)
def test_sizes(text, size):
    assert byte_count(text) == size


def test_files_are_shared_out_and_a_bad_one_fails_every_rank(tmp_path):
    (tmp_path / "in").mkdir()
    for index in range(5):
        Image.fromarray(COUNTS[index]).save(tmp_path / "in" / f"{index}.png")
    (tmp_path / "in" / "1.png").write_bytes(b"\x89PNG\r\n\x1a\n")
    assert launch(2, denoise_own_files, tmp_path) == [1, 1]
    assert names(tmp_path / "out0") == ["0.png", "2.png", "4.png"]
    assert names(tmp_path / "out1") == ["3.png"]


def denoise_own_files(folder):
    """The first rank's solves stop short, which the second's failure must outrank."""
    output = f"{folder}/out{os.environ['RANK']}"
    return main(["denoise", str(folder / "in"), "--output-dir", output, "--max-iter", "2"])


def test_every_rank_tells_that_a_solve_stopped_short(command, tmp_path):
    assert launch(2, main, [*command, "--max-iter", "2"]) == [3, 3]
    assert names(tmp_path) == ["out.npy", "volume.npy"]


def test_bad_pixels_in_one_slab_fail_every_rank(command, tmp_path):
    np.save(tmp_path / "volume.npy", np.where(np.arange(11)[:, None, None] == 10, np.inf, VOLUME))
    assert launch(3, main, command) == [1, 1, 1]
    assert names(tmp_path) == ["volume.npy"]


def with_a_fault(command, fault):
    """Have the last rank die in a solve, while it writes, or after the first checkpoint."""

    def die(*arguments, **keywords):
        os.kill(os.getpid(), signal.SIGKILL)

    def save_and_die(*arguments, save=_resumable._save):
        save(*arguments)
        die()

    place, name, action = {
        "solving": (Ranks, "swap", die),
        "writing": (_slab_job.SlabJob, "write", die),
        "saved": (_resumable, "_save", save_and_die),
    }[fault]
    if int(os.environ["RANK"]) == 1:
        setattr(place, name, action)
    return main(command)


@pytest.mark.parametrize("fault", ["solving", "writing"])
def test_a_rank_that_dies_ends_the_others_and_leaves_no_output(fault, command, tmp_path):
    assert launch(2, with_a_fault, command, fault) == [1, -signal.SIGKILL]
    assert names(tmp_path) == ["volume.npy"]


def test_a_killed_run_resumes_on_other_ranks_to_the_same_answer(command, tmp_path):
    assert main([*command, "--max-memory", "1G"]) == 0
    unbroken = np.load(tmp_path / "out.npy")
    (tmp_path / "out.npy").unlink()
    command += ["--checkpoint", str(tmp_path / "state")]
    assert launch(2, with_a_fault, command, "saved") == [1, -signal.SIGKILL]
    assert names(tmp_path) == ["state", "volume.npy"]
    assert launch(3, main, command) == [0, 0, 0]
    np.testing.assert_allclose(np.load(tmp_path / "out.npy"), unbroken, atol=1e-6)


def test_a_solve_that_diverges_writes_nothing(command, tmp_path, monkeypatch):
    def diverge(*arguments, run=_slab_job.run):
        return replace(run(*arguments), status=Status.DIVERGED)

    monkeypatch.setattr(_slab_job, "run", diverge)
    assert main([*command, "--max-memory", "1G"]) == 1
    assert names(tmp_path) == ["volume.npy"]


def test_the_longest_name_can_be_written(command, tmp_path):
    output = tmp_path / ("日" * 83 + ".npy")
    assert main([*command, "--max-memory", "1G", "-o", str(output)]) == 0
    assert np.load(output).shape == VOLUME.shape


@pytest.mark.parametrize("flags", [[], ["--max-memory", "1G"]])
@pytest.mark.parametrize(
    ("value", "words"),
    [
        (np.float32(np.inf), "make them NaN"),
        (np.finfo(np.float32).min, "marks missing data"),
        (np.longdouble(1), "up to 64 bits"),
    ],
)
def test_pixels_that_cannot_be_solved_are_named(value, words, flags, command, tmp_path, capsys):
    if value.itemsize == 8:
        pytest.skip("a long double is a double here")
    np.save(tmp_path / "volume.npy", np.where(VOLUME > 0.5, value, VOLUME))
    assert main(command + flags) == 1
    assert words in capsys.readouterr().err
    assert names(tmp_path) == ["volume.npy"]


def with_a_hung_rank(command, folder):
    """Have the second rank wait in the solve until the first has given up."""
    rank, done = os.environ["RANK"], folder / "done"

    def hang(*arguments, swap=Ranks.swap):
        while not done.exists():
            time.sleep(0.02)
        return swap(*arguments)

    def hurry(*arguments):  # A short --rank-timeout could also end a slow start.
        torch.distributed.irecv(torch.empty(1), 1).wait(timedelta(seconds=0.1))

    Ranks.swap = hang if rank == "1" else hurry
    with (folder / f"said{rank}").open("w") as sys.stderr:
        status = main(command)
    sys.stderr = sys.__stderr__
    done.touch()
    return status


def test_a_hung_rank_is_given_up_on_in_plain_words(command, tmp_path):
    assert launch(2, with_a_hung_rank, command, tmp_path) == [1, 1]
    assert "raise --rank-timeout" in (tmp_path / "said0").read_text()
    assert "another rank has stopped" in (tmp_path / "said1").read_text()
    assert not (tmp_path / "out.npy").exists()


def test_another_run_s_unfinished_file_is_not_passed_off(command, tmp_path, monkeypatch, capsys):
    def start_another_run(*arguments, **keywords):
        (tmp_path / ".out.npy.partial").unlink()
        np.lib.format.open_memmap(tmp_path / ".out.npy.partial", "w+", VOLUME.dtype, VOLUME.shape)

    monkeypatch.setattr(_slab_job.SlabJob, "write", start_another_run)
    assert main([*command, "--max-memory", "1G"]) == 1
    assert "another run" in capsys.readouterr().err
    assert not (tmp_path / "out.npy").exists()


def test_unchanged_pixels_are_counted_at_the_depth_of_the_file(tmp_path, capsys):
    source, out = tmp_path / "bits.png", tmp_path / "out.png"
    Image.fromarray(np.random.default_rng(0).random((11, 13)) > 0.5).save(source)
    main(["denoise", str(source), "-o", str(out), "--json", "--checkpoint", f"{out}.state"])
    same = np.asarray(Image.open(source)) == np.asarray(Image.open(out))
    assert json.loads(capsys.readouterr().out)["unchanged"] == pytest.approx(same.mean())
