import sys
import threading
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from torchpdhg.cli import _denoise
from torchpdhg.cli._images import _pipeline


def names_in(folder):
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return sorted(path.relative_to(folder).as_posix() for path in files)


def test_a_folder_keeps_names_and_formats(denoise, speckled):
    formats = {
        "a b.png": "PNG",
        "Zoë.TIF": "TIFF",
        "-c.bmp": "BMP",
        "lie.jpg": "PNG",
        "bare": "PPM",
    }
    for level, (name, kind) in enumerate(formats.items()):
        speckled(f"in/{name}", level, format=kind)
    speckled("in/deeper/d.png")
    Path("in/notes.txt").write_text("not an image")
    Path("in/._a b.png").write_text("left by a Mac")
    run = denoise("in", "--output-dir", "out/new", "--json")
    assert (run.status, len(run.records)) == (0, 5)
    assert "notes.txt" in run.err
    assert names_in("out/new") == sorted(formats)
    for level, (name, kind) in enumerate(formats.items()):
        with Image.open(f"out/new/{name}") as written:
            assert (written.format, written.getextrema()) == (kind, (level, level))


def test_recursion_mirrors_the_tree_and_leaves_its_own_output_alone(denoise, speckled):
    for name in ("in/a.png", "in/deeper/a.png"):
        speckled(name)
    for _ in range(2):
        assert denoise("in", "-r", "--output-dir", "in/clean").status == 0
    assert names_in("in/clean") == ["a.png", "deeper/a.png"]


@pytest.mark.parametrize(
    "arguments",
    [["-o", "-out.png", "-o1.png"], ["-o", "./-out.png", "--", "-o1.png"]],
)
def test_leading_dashes(denoise, speckled, arguments):
    speckled("-o1.png")
    assert denoise(*arguments).status == 0
    assert names_in(".") == ["-o1.png", "-out.png"]


def test_default_names(denoise, speckled):
    assert denoise(speckled("in/a.b.png"), "-q", speckled("in/c.ome.tif")).out == ""
    assert {"a.b_denoised.png", "c_denoised.ome.tif"} < set(names_in("."))


def test_bad_files_are_reported_and_the_rest_go_on(denoise, speckled):
    Path("cut.png").write_bytes(Path(speckled("a.png")).read_bytes()[:50])
    Path("empty.tif").touch()
    np.save("infinite.npy", np.array([[0, np.inf], [0, 0]]))
    inputs = ["cut.png", "a.png", "missing.png", "infinite.npy", "empty.tif", speckled("z.png")]
    run = denoise(*inputs, "--output-dir", "out", "--json")
    assert run.status == 1
    assert [record["input"] for record in run.records] == names_in("out") == ["a.png", "z.png"]
    *errors, summary = run.err.splitlines()
    causes = ["truncated", "No such file", "infinite", "empty"]
    for line, name, cause in zip(errors, [inputs[0], *inputs[2:5]], causes, strict=True):
        assert line.count(name) == 1
        assert cause in line.replace(name, "")
    assert summary == "torchpdhg: 2 written, 4 failed"


def test_a_failed_write_is_reported_and_the_rest_go_on(denoise, speckled, monkeypatch):
    def write_as(path, *rest, write=_pipeline.write_as):
        if path.name == "a.png":
            raise OSError("No space left on device")
        write(path, *rest)

    monkeypatch.setattr(_pipeline, "write_as", write_as)
    run = denoise(speckled("a.png"), speckled("b.png"), "--output-dir", "out")
    assert (run.status, names_in("out")) == (1, ["b.png"])
    assert "a.png: No space" in run.err


def test_skip_existing_resumes(denoise, speckled):
    speckled("in/a.png")
    speckled("in/b.png")
    Path("out").mkdir()
    Path("out/a.png").write_text("done before")
    run = denoise("in", "--output-dir", "out", "--skip-existing")
    assert (run.status, names_in("out")) == (0, ["a.png", "b.png"])
    assert "1 written, 0 failed, 1 skipped" in run.err
    assert Path("out/a.png").read_text() == "done before"


@pytest.mark.usefixtures("forbid_solving")
@pytest.mark.parametrize(
    ("arguments", "status", "complaint"),
    [
        (["one", "two", "--output-dir", "out"], 2, "would both be written"),
        (["one/a.png", "two/a.png"], 2, "would both be written"),
        (["one", "--output-dir", "one"], 2, "overwrite the input"),
        (["one/a.png", "-o", "two/../one/a.png"], 2, "overwrite the input"),
        (["one/a.png", "-o", "soft.png"], 2, "overwrite the input"),
        (["one/a.png", "-o", "hard.png"], 2, "overwrite the input"),
        (["b.png", "b_denoised.png"], 2, "overwrite the input"),
        (["one"], 2, "--output-dir"),
        (["vacant", "--output-dir", "out"], 2, "no image"),
        (["b.png", "-o", "nowhere/out.png"], 1, "no folder"),
        (["one", "--output-dir", "b.png"], 1, "it is a file"),
        (["b.png", "-o", "out.png", "--max-pixels", "10"], 1, "--max-pixels"),
        (["deep.npy", "-o", "out.png"], 1, "PNG cannot hold float64"),
    ],
)
def test_refused_before_any_work(denoise, speckled, arguments, status, complaint):
    for name in ("one/a.png", "two/a.png", "b.png", "b_denoised.png"):
        speckled(name)
    np.save("deep.npy", np.ones((2, 2)))
    Path("vacant").mkdir()
    Path("soft.png").symlink_to("one/a.png")
    Path("hard.png").hardlink_to("one/a.png")
    before = {name: Path(name).read_bytes() for name in names_in(".")}
    run = denoise(*arguments)
    assert (run.status, run.err.count("\n")) == (status, 1)
    assert complaint in run.err
    assert {name: Path(name).read_bytes() for name in names_in(".")} == before


def test_reading_and_writing_overlap_the_solve(denoise, speckled, monkeypatch):
    """The middle solve, the write before it and the read after it must meet, or all three fail."""
    meeting = threading.Barrier(3, timeout=30)

    def meet_on_call(number, function):
        calls = []

        def wrapped(*arguments, **keywords):
            calls.append(None)
            if len(calls) == number:
                meeting.wait()
            return function(*arguments, **keywords)

        return wrapped

    prepare = _denoise._prepare
    monkeypatch.setattr(_pipeline, "write_as", meet_on_call(1, _pipeline.write_as))
    monkeypatch.setattr(_denoise, "_prepare", lambda *given: meet_on_call(2, prepare(*given)))
    monkeypatch.setattr(_pipeline, "read_decoded", meet_on_call(3, _pipeline.read_decoded))
    assert denoise(*(speckled(f"{name}.png") for name in "abc")).status == 0


def test_a_terminal_gets_a_progress_bar(denoise, speckled, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    run = denoise(speckled("a.png"), speckled("b.png"), "--json")
    assert "0/2" in run.err
    assert len(run.records) == 2
