import os
import stat
import subprocess
import sys
from pathlib import Path

import pytest

from torchpdhg.io import write_image
from torchpdhg.io._atomic import atomic_write, check_writable

resource = pytest.importorskip("resource", reason="these tests need a POSIX system")


@pytest.fixture(params=["nameless", "named", "no links"])
def _staging(request, monkeypatch):
    def refuse(*args, **kwargs):
        raise PermissionError

    if request.param == "named":
        monkeypatch.delattr(os, "O_TMPFILE", raising=False)
    if request.param == "no links":
        monkeypatch.setattr(os, "link", refuse)


def contents():
    return {path.name: path.read_bytes() for path in Path().iterdir()}


@pytest.mark.usefixtures("_staging")
def test_the_old_file_stands_until_the_new_one_is_whole():
    Path("out").write_bytes(b"old")
    Path("out").chmod(0o640)
    with atomic_write("out") as file:
        file.write(b"new")
        file.flush()
        assert Path("out").read_bytes() == b"old"
    assert contents() == {"out": b"new"}
    assert stat.S_IMODE(Path("out").stat().st_mode) == 0o640


@pytest.mark.usefixtures("_staging")
def test_a_new_file_follows_the_umask_and_may_have_the_longest_name():
    Path("plain").touch()
    with atomic_write("n" * 255) as file:
        file.write(b"new")
    assert Path("n" * 255).stat().st_mode == Path("plain").stat().st_mode


@pytest.mark.usefixtures("_staging")
@pytest.mark.parametrize("suffix", ["png", "jpg", "tif", "webp", "bmp", "ppm", "npy"])
def test_running_out_of_space_harms_nothing(noise, suffix):
    pixels, output = noise((64, 64, 3)), Path(f"out.{suffix}")
    write_image(output, pixels)
    room = output.stat().st_size - 10
    output.write_bytes(b"old")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        with pytest.raises(OSError, match=f"cannot write {output}"):
            write_image(output, pixels)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert contents() == {output.name: b"old"}


def test_a_kill_leaves_the_old_file():
    Path("out").write_bytes(b"old")
    program = (
        "import os; from torchpdhg.io._atomic import atomic_write\n"
        "with atomic_write('out') as f: f.write(b'half'); f.flush(); os.kill(os.getpid(), 9)"
    )
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == -9
    assert {name: data for name, data in contents().items() if name[0] != "."} == {"out": b"old"}


def test_a_link_is_written_through():
    Path("link").symlink_to("real")
    with atomic_write("link") as file:
        file.write(b"new")
    assert Path("link").is_symlink()
    assert Path("real").read_bytes() == b"new"


@pytest.mark.parametrize(
    ("name", "complaint"),
    [
        ("none/out", "no folder"),
        ("folder", "it is a folder"),
        ("pipe", "pipe"),
        ("n" * 300, "long"),
    ],
)
def test_an_unwritable_destination_is_named(name, complaint):
    Path("folder").mkdir()
    os.mkfifo("pipe")
    with pytest.raises(OSError, match=f"cannot write {name}: .*{complaint}"):
        check_writable(name)


def test_checking_leaves_nothing_behind():
    check_writable("out")
    assert contents() == {}
