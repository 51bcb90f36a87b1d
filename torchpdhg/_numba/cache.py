"""The cache of compiled kernels on disk, which processes, users and CPUs may share.

An entry is one file that is never changed in place, so reading needs no lock. The lock only saves
work: where it cannot be had, two processes compile the same kernel and either result is kept.
"""

import contextlib
import hashlib
import os
import sys
import tempfile
import threading
import time
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

_PACKAGE = Path(__file__).parents[1]
_DIGEST_BYTES = 32
# Far longer than any kernel takes, so the holder of the lock is suspended or its host is gone.
_LOCK_SECONDS = 120.0


@dataclass
class _Compilation:
    """What this process has done so far."""

    seconds: float = 0.0
    announced: bool = False
    silent: bool = False
    store_error: OSError | None = None


_process = _Compilation()
# Held while code is compiled or loaded. `fork` waits for it, since a child would inherit the locks
# of that work and no thread to release them.
compiler_lock = threading.RLock()


def cached_bytes(name: str, build: Callable[[], bytes]) -> bytes:
    """Return the bytes stored under a file name, after calling `build` if none are intact.

    The name must tell apart all that the bytes depend on: sources, variant, compiler and CPU.
    """
    if (stored := _find(name)) is not None:
        return stored
    with compiling(name):
        if (stored := _find(name)) is not None:
            return stored
        built = build()
        if (folder := cache_folder()) is not None:
            _store(folder / name, built)
        return built


@contextlib.contextmanager
def compiling(name: str) -> Iterator[None]:
    """Announce and time the work on one kernel, and keep other processes from repeating it."""
    with _timed(), _locked(cache_folder(), name):
        yield


def cache_folder() -> Path | None:
    """Return the first of `candidate_folders` that can be written, and create it if need be."""
    return next(filter(_is_writable, candidate_folders()), None)


def candidate_folders() -> list[Path]:
    """Return the places for compiled kernels: the user's choice, the package, the user's cache."""
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    folders = [Path(chosen) / "torchpdhg"] if chosen else []
    folders.append(_PACKAGE / "__pycache__" / "kernels")
    with contextlib.suppress(RuntimeError):  # A container's user may have no home.
        folders.append(_user_cache() / "torchpdhg")
    return folders


def searched_folders() -> Iterator[Path]:
    """Yield each folder up to the one that is written, so an empty choice is an empty cache."""
    for folder in candidate_folders():
        yield folder
        if _is_writable(folder):
            break


@cache
def source_checksum(folder: Path) -> int:
    """Sum up the sources that a kernel can draw on: those in its folder, and the shared ones."""
    sources = [*sorted(folder.glob("*.py")), *sorted(Path(__file__).parent.glob("*.py"))]
    return zlib.crc32(b"".join(source.read_bytes() for source in sources))


def compile_seconds() -> float:
    """Return the time that this process has spent compiling, or waiting for another to do so."""
    return _process.seconds


@contextlib.contextmanager
def storing() -> Iterator[None]:
    """Note a failure to write a kernel. A full disk costs the next process time, and no more."""
    try:
        yield
    except OSError as error:
        _process.store_error = error


def take_store_error() -> OSError | None:
    """Return, once, the last error that kept a compiled kernel from being stored."""
    error, _process.store_error = _process.store_error, None
    return error


@contextlib.contextmanager
def announcing(wanted: bool) -> Iterator[None]:
    """Allow or withhold the note on a terminal that kernels are being compiled."""
    before, _process.silent = _process.silent, not wanted
    try:
        yield
    finally:
        _process.silent = before


def _user_cache() -> Path:
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA") or Path.home() / "AppData" / "Local")
    if sys.platform == "darwin":
        return Path.home() / "Library" / "Caches"
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _find(name: str) -> bytes | None:
    for folder in searched_folders():
        with contextlib.suppress(OSError):
            content = (folder / name).read_bytes()
            digest, stored = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
            if digest == _digest(name, stored):
                return stored
    return None


def _store(path: Path, content: bytes) -> None:
    # A file from `tempfile` could be read by its owner alone.
    partial = path.with_name(f"{os.urandom(8).hex()}.partial")
    try:
        with storing():
            partial.write_bytes(_digest(path.name, content) + content)
            partial.replace(path)
    finally:
        with contextlib.suppress(OSError):
            partial.unlink(missing_ok=True)


def _digest(name: str, content: bytes) -> bytes:
    return hashlib.sha256(os.fsencode(name) + b"\0" + content).digest()


@contextlib.contextmanager
def _timed() -> Iterator[None]:
    """Let one thread compile at a time, and count its time once even if builds are nested."""
    start = time.perf_counter()
    _file_lock()
    importing = time.perf_counter() - start
    with compiler_lock:
        before, start = _process.seconds, time.perf_counter()
        _announce()
        try:
            yield
        finally:
            _process.seconds = before + importing + time.perf_counter() - start


@contextlib.contextmanager
def _locked(folder: Path | None, name: str) -> Iterator[None]:
    """Hold an entry's lock if possible. The system releases it if this process is killed."""
    with contextlib.ExitStack() as held:
        if folder is not None:
            with contextlib.suppress(OSError, NotImplementedError):  # A timeout is an OSError.
                held.enter_context(_file_lock()(folder / f"{name}.lock", timeout=_LOCK_SECONDS))
        yield


@cache
def _file_lock() -> Any:
    """Import the lock's class, which is too slow for a process that only loads kernels."""
    from filelock import FileLock

    # The last hook runs first. Once filelock's own has run, a build could not release its lock.
    _make_fork_wait()
    return FileLock


def _make_fork_wait() -> None:
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(
            before=compiler_lock.acquire,
            after_in_parent=compiler_lock.release,
            after_in_child=_start_child,
        )


def _start_child() -> None:
    _process.seconds = 0.0
    compiler_lock.release()


def _announce() -> None:
    if _process.announced or _process.silent:
        return
    _process.announced = True
    # Standard error may be missing or closed, which is no reason to fail.
    with contextlib.suppress(AttributeError, OSError, ValueError):
        if sys.stderr.isatty():
            from tqdm import tqdm

            note = "torchpdhg: note: compiling kernels for this CPU; " + (
                "later runs will reuse them"
                if cache_folder()
                else "to keep them, set NUMBA_CACHE_DIR to a folder that can be written"
            )
            # This redraws any progress bar below the note. tqdm's lock would fix the start method
            # of multiprocessing.
            tqdm.write(note, file=sys.stderr, nolock=True)


_make_fork_wait()
