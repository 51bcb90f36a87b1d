"""The cache of compiled kernels: damaged files, read-only folders, and processes that share it."""

import errno
import io
import os
import subprocess
import sys
import tempfile
import textwrap
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import filelock
import pytest
from tqdm import tqdm

from torchpdhg._numba import cache
from torchpdhg._numba.cache import announcing, cache_folder, cached_bytes, compile_seconds
from torchpdhg._numba.jit import kernel

needs_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")


def never():
    pytest.fail("it was built again")


def start(program, folder, **environment):
    header = "import os, sys, time\nfrom torchpdhg._numba.cache import *\n"
    return subprocess.Popen(
        [sys.executable, "-c", header + textwrap.dedent(program)],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        env=os.environ | {"NUMBA_CACHE_DIR": str(folder), **environment},
    )


def output(process):
    try:
        printed = process.communicate(timeout=100)[0]
    finally:
        process.kill()
    assert process.returncode == 0
    return printed.split()


def make_read_only(monkeypatch, *refused):
    """Permissions would not stop root."""
    create = tempfile.TemporaryFile

    def create_or_refuse(dir):
        if Path(dir) in refused:
            raise PermissionError
        return create(dir=dir)

    monkeypatch.setattr(tempfile, "TemporaryFile", create_or_refuse)


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_the_order_of_the_folders(monkeypatch, tmp_path):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    chosen, package, user = cache.candidate_folders()
    assert cache_folder() == chosen == tmp_path / "torchpdhg"
    assert package.parts[-3:-1] == ("torchpdhg", "__pycache__")
    monkeypatch.delenv("NUMBA_CACHE_DIR")
    assert cache.candidate_folders() == [package, user]


def test_only_a_build_counts_as_compiling_and_a_nested_one_counts_once(folders, monkeypatch):
    clock = [0.0]

    def build(seconds, inner=bytes):
        clock[0] += seconds
        return inner() + b"code"

    monkeypatch.setattr(cache.time, "perf_counter", lambda: clock[0])
    built = cached_bytes("outer", lambda: build(3, lambda: cached_bytes("inner", lambda: build(4))))
    assert cached_bytes("outer", never) == built == b"codecode"
    assert compile_seconds() == 7


@pytest.mark.parametrize(
    "damage",
    [lambda b: b"", lambda b: b[:-1], lambda b: b[:-1] + b"?", lambda b: bytes(len(b))],
    ids=["empty", "truncated", "changed", "zeros"],
)
def test_a_damaged_file_is_built_again(folders, damage):
    cached_bytes("kernel", lambda: b"first")
    path = folders[0] / "kernel"
    path.write_bytes(damage(path.read_bytes()))
    assert cached_bytes("kernel", lambda: b"second") == cached_bytes("kernel", never) == b"second"


def test_a_file_under_another_name_is_not_loaded(folders):
    cached_bytes("one", lambda: b"one")
    (folders[0] / "one").rename(folders[0] / "other")
    assert cached_bytes("other", lambda: b"other") == b"other"


def test_a_read_only_folder_is_read_and_the_next_one_written(folders, monkeypatch):
    cached_bytes("old", lambda: b"old")
    (folders[0] / "plain").touch()
    assert (folders[0] / "old").stat().st_mode == (folders[0] / "plain").stat().st_mode
    make_read_only(monkeypatch, *folders[:2])
    assert cached_bytes("old", never) == b"old"
    assert cached_bytes("new", lambda: b"new") == cached_bytes("new", never) == b"new"
    assert [(folder / "new").exists() for folder in folders] == [False, False, True]


@pytest.mark.parametrize("refused", [1, 3])
def test_numba_kernels_are_read_from_a_read_only_folder(refused, folders, monkeypatch):
    def defined_anew():
        @kernel
        def double(x):
            return 2 * x

        return double

    assert defined_anew()(21) == 42
    make_read_only(monkeypatch, *folders[:refused])
    before, double = compile_seconds(), defined_anew()
    assert double(4) == 8
    assert (compile_seconds(), double.stats.cache_misses) == (before, {})
    assert double(0.25) == 0.5
    assert [len(list(folder.glob("*.nbc"))) for folder in folders] == [1, refused == 1, 0]


def test_without_a_folder_it_builds_and_names_the_remedy(folders, monkeypatch):
    make_read_only(monkeypatch, *folders)
    monkeypatch.setattr(sys, "stderr", Terminal())
    assert cache_folder() is None
    assert [cached_bytes("kernel", lambda b=b: b) for b in (b"1", b"2")] == [b"1", b"2"]
    assert "set NUMBA_CACHE_DIR" in sys.stderr.getvalue()


def test_a_full_disk_leaves_no_partial_file(folders, monkeypatch):
    def fill_up(path, content):
        path.touch()
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fill_up)
    assert cached_bytes("kernel", lambda: b"code") == b"code"
    assert {path.name for path in folders[0].iterdir()} <= {"kernel.lock"}
    assert cache.take_store_error().errno == errno.ENOSPC


def test_a_lock_that_cannot_be_made_or_is_never_released_is_passed_by(folders, monkeypatch):
    monkeypatch.setattr(cache, "_LOCK_SECONDS", 0.01)
    (folders[0] / "blocked.lock").mkdir(parents=True)
    with filelock.FileLock(folders[0] / "held.lock"), ThreadPoolExecutor(1) as pool:
        for name in "blocked", "held":
            assert pool.submit(cached_bytes, name, lambda: b"code").result() == b"code"
            assert cached_bytes(name, never) == b"code"


def test_a_build_that_fails_releases_its_locks(folders):
    with pytest.raises(ZeroDivisionError):
        cached_bytes("kernel", lambda: 1 / 0)
    with filelock.FileLock(folders[0] / "kernel.lock", timeout=0), ThreadPoolExecutor(1) as pool:
        assert pool.submit(cached_bytes, "other", lambda: b"code").result(30) == b"code"


def test_threads_build_once(folders):
    builds, together = [], threading.Barrier(4)

    def fetch(_):
        together.wait()
        return cached_bytes("kernel", lambda: builds.append(1) or b"code")

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(fetch, range(4))) == [b"code"] * 4
    assert len(builds) == 1


def test_the_note_comes_once_on_a_terminal_and_above_a_progress_bar(folders, monkeypatch, capsys):
    cached_bytes("piped", bytes)
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr(cache, "_process", cache._Compilation())
    monkeypatch.setattr(sys, "stderr", Terminal())
    with tqdm(total=1, bar_format="the bar", ncols=20):
        with announcing(False):
            cached_bytes("quiet", bytes)
        cached_bytes("piped", never)
        assert "compiling" not in sys.stderr.getvalue()
        cached_bytes("first", bytes)
        cached_bytes("second", bytes)
        note, bar = (line.rpartition("\r")[2] for line in sys.stderr.getvalue().split("\n"))
    assert note.startswith("torchpdhg: note: compiling kernels")
    assert bar == "the bar"


@needs_fork
def test_forked_workers_build_once_between_them(tmp_path):
    program = """
        def build():
            print("built", flush=True)
            time.sleep(0.5)
            return b"code"

        cached_bytes("earlier", bytes)
        for _ in range(4):
            if os.fork() == 0:
                assert compile_seconds() == 0
                os.write(1, cached_bytes("kernel", build) + b" ")
                os._exit(0)
        for _ in range(4):
            os.wait()
        assert "numba" not in sys.modules
    """
    assert sorted(output(start(program, tmp_path))) == ["built", "code", "code", "code", "code"]


def test_a_killed_holder_frees_the_lock(tmp_path):
    with start("cached_bytes('kernel', lambda: input('building\\n'))", tmp_path) as holder:
        assert holder.stdout.readline() == "building\n"
        lock = filelock.FileLock(tmp_path / "torchpdhg" / "kernel.lock")
        with pytest.raises(filelock.Timeout):
            lock.acquire(timeout=0)
        holder.kill()
    with lock.acquire(timeout=30):
        assert not (tmp_path / "torchpdhg" / "kernel").exists()


@needs_fork
def test_a_fork_while_another_thread_builds(tmp_path):
    program = """
        import signal, threading
        building = threading.Event()

        def build():
            building.set()
            time.sleep(0.3)
            return b"parent"

        threading.Thread(target=cached_bytes, args=("kernel", build)).start()
        building.wait()
        if os.fork() == 0:
            signal.alarm(30)
            for name in "kernel", "other":
                worker = threading.Thread(
                    target=lambda: os.write(1, cached_bytes(name, lambda: b"child") + b" ")
                )
                worker.start()
                worker.join()
            os._exit(0)
        os.wait()
    """
    assert output(start(program, tmp_path)) == ["parent", "child"]


@needs_fork
def test_cpus_and_precisions_that_write_at_once_get_their_own_code(tmp_path):
    # The constant is compiled in and is no part of the key, so it shows whose code was loaded.
    (tmp_path / "marked.py").write_text(
        "import os\n"
        "from torchpdhg._numba.jit import kernel\n"
        "MARK = int(os.environ['MARK'])\n"
        "@kernel\n"
        "def marked(x):\n"
        "    return MARK + x.itemsize + x[0]\n"
    )
    program = f"""
        sys.path.append({str(tmp_path)!r})
        import numpy as np
        from marked import marked

        marked.targetctx.refresh()  # the slow part of a first call
        print("ready", flush=True)
        input()
        for turn in range(2):
            for dtype in np.float32, np.float64:
                if os.fork() == 0:
                    sys.modules["marked"].MARK *= 1 - turn
                    value = marked(np.ones(1, dtype))
                    os.write(1, f"{{turn}},{{value:g}},{{compile_seconds() > 0}} ".encode())
                    os._exit(0)
            os.wait(), os.wait()
            print(flush=True)
            input()
    """
    cpus = {100: {}, 200: dict(NUMBA_CPU_NAME="generic", NUMBA_CPU_FEATURES="")}
    processes = {mark: start(program, tmp_path, MARK=str(mark), **cpus[mark]) for mark in cpus}
    for turn in range(3):
        for mark, process in processes.items():
            expected = [f"{turn - 1},{mark + size + 1},{turn == 1}" for size in (4, 8)]
            assert sorted(process.stdout.readline().split()) == (expected if turn else ["ready"])
        for process in processes.values():
            print(file=process.stdin, flush=True)
    assert [output(process) for process in processes.values()] == [[], []]
