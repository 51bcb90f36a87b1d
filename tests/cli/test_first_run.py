"""The time spent compiling, as the commands report it, and `warmup`."""

import errno
import json
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

from torchpdhg._numba import cache
from torchpdhg._solver.loop import Loop
from torchpdhg.cli import _warmup, _warmup_calls, main

PROGRAM = "NAME\nROWS\n N c\n G r\nCOLUMNS\n x c 1 r 1\nRHS\n b r 2\nENDATA\n"
COMMANDS = [
    "denoise in.png",
    "denoise in.png --checkpoint state",
    "fit data -o model --model quantile --alpha 0.01",
    "lp p.mps --time-limit 500",
]


@pytest.fixture
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_process", cache._Compilation())
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    return tmp_path / "torchpdhg"


@pytest.mark.parametrize("command", COMMANDS)
def test_compiling_is_reported_apart_from_the_solve(command, speckled, monkeypatch, capsys):
    def run(*flags):
        Path("state").unlink(missing_ok=True)
        assert main([*command.split(), *flags]) == 0
        return capsys.readouterr().out

    speckled("in.png")
    Path("data").write_text("1 1:1 2:3\n2 1:2 2:1\n4 1:5 2:2\n")
    Path("p.mps").write_text(PROGRAM)
    run()  # It compiles whatever is still missing.
    assert json.loads(run("--json"))["compile_seconds"] == 0
    assert "compiling" not in run()

    now, iterate, skipped = cache.time.perf_counter, Loop.__iter__, []

    def compile_first(loop):
        with cache._timed():
            skipped.append(1000)
        return iterate(loop)

    monkeypatch.setattr(cache, "_process", cache._Compilation())
    monkeypatch.setattr(cache.time, "perf_counter", lambda: now() + sum(skipped))
    monkeypatch.setattr(Loop, "__iter__", compile_first)
    record = json.loads(run("--json"))
    assert 0 < record["seconds"] < 1000 <= sum(skipped) <= record["compile_seconds"]
    assert " s compiling" in run()


def test_ordinary_denoising_needs_no_kernel_that_warmup_left_out():
    program = """
        import numpy as np, torch, torchpdhg
        from torchpdhg._numba import cache
        from torchpdhg.cli import main

        find, names = cache._find, []
        cache._find = lambda name: names.append(name) or find(name)
        assert main(["warmup", "denoise", "--precision", "float32", "--quiet"]) == 0
        assert names
        names.clear()
        assert main(["denoise", "cameraman.png", "--quiet"]) == 0
        torchpdhg.denoise(torch.rand(2, 3, 70, 90), fidelity="l2", joint_channels=True)
        assert not names, names
    """
    subprocess.run([sys.executable, "-c", textwrap.dedent(program)], check=True)


def test_the_calls_of_every_image_group_are_accepted(monkeypatch, capsys):
    for name in "_SHORT", "_BRIEF", "_LONG":  # Without kernels, which would take minutes.
        monkeypatch.setattr(_warmup_calls, name, dict(tol=0, max_iter=1, backend="torch"))
    for name in "_pictures", "_each_model", "_degradations":  # The last of each, for time's sake.
        every = getattr(_warmup_calls, name)
        monkeypatch.setattr(_warmup_calls, name, lambda *a, f=every: iter(list(f(*a))[-1:]))
    monkeypatch.setattr(_warmup_calls, "_SHARED_IMAGE", _warmup_calls._IMAGE)
    assert list(_warmup_calls.CALLS) == list(_warmup.GROUPS)
    groups = [group for group in _warmup.GROUPS if group not in ("regression", "programs")]
    assert main(["warmup", *groups, "--precision", "float32", "--json"]) == 0
    assert [json.loads(line)["group"] for line in capsys.readouterr().out.splitlines()] == groups


@pytest.mark.parametrize(
    ("flags", "expected"),
    [([], ["float32", "float64"]), (["--precision", "float64"], ["float64"])],
)
def test_warmup_runs_what_was_chosen_and_names_the_cache(
    own_cache, monkeypatch, capsys, flags, expected
):
    for group in _warmup.GROUPS:
        monkeypatch.setitem(
            _warmup_calls.CALLS, group, lambda p, g=group: cache.cached_bytes(f"{g}-{p}", bytes)
        )
    assert main(["warmup", "masks", *flags]) == main(["warmup", "masks", *flags]) == 0
    first, place, second, _ = capsys.readouterr().out.splitlines()
    assert first.startswith("masks: compiled in ")
    assert (place, second) == (f"the kernels are in {own_cache}", "masks: nothing to compile")
    stored = sorted(path.name for path in own_cache.iterdir() if not path.suffix)
    assert stored == [f"masks-{precision}" for precision in expected]


@pytest.mark.parametrize(("flags", "notes"), [([], 1), (["--json"], 1), (["--quiet"], 0)])
def test_quiet_withholds_the_note(own_cache, monkeypatch, capsys, flags, notes):
    monkeypatch.setitem(_warmup_calls.CALLS, "masks", lambda name: cache.cached_bytes(name, bytes))
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert main(["warmup", "masks", *flags]) == 0
    assert capsys.readouterr().err.count("compiling kernels") == notes


def test_warmup_fails_if_it_cannot_keep_the_kernels(own_cache, monkeypatch, capsys):
    def fill_up(path, content):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setitem(_warmup_calls.CALLS, "masks", lambda name: cache.cached_bytes(name, bytes))
    monkeypatch.setattr(Path, "write_bytes", fill_up)
    assert main(["warmup", "masks"]) == 1
    assert "No space left on device; make room" in capsys.readouterr().err
    monkeypatch.setattr(cache, "_is_writable", lambda folder: False)
    assert main(["warmup"]) == 1
    assert "set NUMBA_CACHE_DIR to a folder that can be written" in capsys.readouterr().err


def test_warmup_refuses_an_unknown_group(capsys):
    assert main(["warmup", "colour"]) == 2
    assert "'colour' is no group; choose from denoise, masks" in capsys.readouterr().err
