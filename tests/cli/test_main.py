import os
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
import skimage.data
from PIL import Image

from torchpdhg.cli import _denoise, main
from torchpdhg.cli._images import _pipeline

ROOT = Path(__file__).resolve().parents[2]


def test_the_sample_is_scikit_images_camera():
    np.testing.assert_array_equal(Image.open(ROOT / "images/cameraman.png"), skimage.data.camera())


def test_the_papers_problem_on_the_sample(denoise):
    run = denoise("cameraman.png", "--json")
    (record,) = run.records
    assert (run.status, record["converged"]) == (0, True)
    assert "using the sample" in run.err
    assert 0 <= record["objective"] - 9948.8726 <= record["gap"] * record["objective"]
    assert record["gap"] <= 1e-4
    assert record["iterations"] <= 300
    assert record["output"] == "cameraman_denoised.png"
    written = np.asarray(Image.open("cameraman_denoised.png"))
    assert record["unchanged"] == np.mean(written == skimage.data.camera())


def test_a_local_file_comes_before_the_sample(denoise, speckled):
    run = denoise(speckled("cameraman.png"))
    assert (run.status, run.err) == (0, "")
    for measure in ("objective", "gap", "iterations", " s ", "98.6% of pixels unchanged"):
        assert measure in run.out
    np.testing.assert_array_equal(Image.open("cameraman_denoised.png"), np.full((8, 9), 100))


@pytest.mark.parametrize("entry", [["-m", "torchpdhg", "denoise"], [ROOT / "scripts/denoise.py"]])
def test_help_imports_nothing_heavy(entry):
    command = [sys.executable, "-X", "importtime", *entry, "--help"]
    run = subprocess.run(command, capture_output=True, text=True, check=True, cwd=ROOT)
    imported = {line.rpartition("|")[2].strip() for line in run.stderr.splitlines()}
    assert "--weight" in run.stdout
    assert "argparse" in imported
    assert not imported & {"torch", "numpy", "PIL", "tifffile", "imagecodecs", "tqdm"}


def test_a_closed_pipe_is_no_error_to_show():
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "torchpdhg", "--version"]
    environment = {**os.environ, "PYTHONUNBUFFERED": ""}
    run = subprocess.run(
        command, stdout=writer, stderr=subprocess.PIPE, check=False, cwd=ROOT, env=environment
    )
    os.close(writer)
    assert (run.returncode, run.stderr) == (141, b"")


def test_ctrl_c_shows_no_traceback(denoise, speckled, monkeypatch):
    def interrupt(planes):
        raise KeyboardInterrupt

    monkeypatch.setattr("torchpdhg.cli._denoise._prepare", lambda *_: interrupt)
    run = denoise(speckled("in.png"))
    assert (run.status, run.err) == (130, "torchpdhg: interrupted\n")
    assert list(Path().iterdir()) == [Path("in.png")]


def test_the_process_runs_exit_handlers_and_flushes_before_it_leaves():
    program = (
        "import atexit; from torchpdhg.cli import _main\n"
        "_main.main = lambda argv: atexit.register(print, 'handled') and 3\n"
        "_main.run_and_exit()"
    )
    environment = {**os.environ, "PYTHONUNBUFFERED": ""}
    command = [sys.executable, "-c", program]
    run = subprocess.run(command, capture_output=True, check=False, cwd=ROOT, env=environment)
    assert (run.returncode, run.stdout.strip()) == (3, b"handled")


def test_a_large_file_is_decoded_while_the_solver_loads(denoise, speckled, monkeypatch):
    loading, prepare, read = threading.Event(), _denoise._prepare, _pipeline.read_decoded
    monkeypatch.setattr(_pipeline, "_LARGE_FILE", 1)
    monkeypatch.setattr(_denoise, "_prepare", lambda *given: loading.set() or prepare(*given))
    monkeypatch.setattr(_pipeline, "read_decoded", lambda *given: loading.wait(30) and read(*given))
    Path("bad.png").write_text("no image")
    run = denoise("bad.png", speckled("in.png"))
    assert run.status == 1
    assert "cannot read bad.png" in run.err
    np.testing.assert_array_equal(Image.open("in_denoised.png"), np.full((8, 9), 100))


def test_no_sub_command_is_a_usage_error(capsys):
    assert main([]) == 2
    assert "COMMAND" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (["--weight", "-1e-3"], "negative"),
        (["--weight", "nan"], "finite"),
        (["--lam", "0"], "not positive"),
        (["--lam", "1", "--weight", "1"], "not allowed with"),
        (["--max-iter", "1.5"], "whole number"),
        (["--device", "abacus"], "--device 'abacus' cannot be used"),
        (["--device", "cuda:99"], "--device 'cuda:99' cannot be used"),
        (["--device", "meta"], "--device 'meta' cannot be used"),
        (["--fidelity-delta", "0.1"], "belongs to --fidelity huber"),
        (["--regularizer", "tgv", "--regularizer-delta", "1"], "belongs to --regularizer huber_tv"),
        (["--tgv-ratio", "3"], "belongs to --regularizer tgv"),
        (["--impulse", "--fidelity", "l2"], "needs a --weight"),
        (["--scratch", "."], "belongs to --max-memory"),
        (["--spacing", "2", "1", "1"], "--spatial-dims 3"),
        (["-o", "out.xyz"], "which format"),
        (["-o", "."], "--output-dir"),
        (["-o", "out.png", "other.png"], "--output-dir"),
    ],
)
def test_bad_arguments(denoise, speckled, arguments, complaint):
    run = denoise(speckled("in.png"), *arguments)
    assert (run.status, run.out) == (2, "")
    assert complaint in run.err
    assert list(Path().iterdir()) == [Path("in.png")]


@pytest.mark.parametrize("bounds", [("-1e-1", "inf"), ("-.1", "none"), ("-inf", "-1E-1")])
def test_negative_numbers_in_any_notation_are_values(denoise, bounds):
    np.save("in.npy", np.full((4, 4), 1.0 if bounds[0] == "-inf" else -1.0))
    assert denoise("in.npy", "--bounds", *bounds).status == 0
    np.testing.assert_allclose(np.load("in_denoised.npy"), -0.1)
