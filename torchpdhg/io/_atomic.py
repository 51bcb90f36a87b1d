"""Writing a file so that it appears whole or not at all."""

import contextlib
import errno
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

PathLike = str | os.PathLike[str]


def check_writable(path: PathLike) -> None:
    """Raise now the OSError that `atomic_write(path)` would raise after the work is done."""
    with blaming(path):
        _try_creating_in(_resolve_target(path).parent)


def make_writable_folder(folder: Path) -> None:
    """Create `folder` if need be, and raise OSError unless files can be made in it."""
    with blaming(folder):
        if folder.exists() and not folder.is_dir():
            raise OSError(errno.ENOTDIR, "it is a file; give the name of a folder")
        folder.mkdir(parents=True, exist_ok=True)
        _try_creating_in(folder)


@contextlib.contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """Open a seekable binary file that takes the place of `path` when the block ends normally.

    An error, a full disk or a kill leaves what was at `path` as it was. A file that is replaced
    passes on its permissions, a new one follows the umask, and a symbolic link is written through.
    """
    with blaming(path):
        target = _resolve_target(path)
        temporary = _temporary_in(target.parent)
        try:
            with _open_staged(temporary) as file:
                yield file
            with contextlib.suppress(OSError):  # nothing to replace, or a disk without permissions
                shutil.copymode(target, temporary)
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)


@contextlib.contextmanager
def _open_staged(temporary: Path) -> Iterator[BinaryIO]:
    """Open a file that is on the disk, under the name `temporary`, when the block ends."""
    try:
        # On Linux the file has no name until it is whole, so that even a kill leaves no litter.
        nameless = os.open(temporary.parent, os.O_TMPFILE | os.O_RDWR, 0o666)
    except (AttributeError, OSError):
        nameless = -1
    if nameless < 0:
        with temporary.open("x+b") as file:
            yield file
            _sync(file)
        return
    with open(temporary, "r+b", opener=lambda *_: nameless) as file:
        yield file
        _sync(file)
        try:
            # Passing a descriptor makes Python call linkat, which alone can follow the link.
            os.link(f"/proc/self/fd/{nameless}", temporary, src_dir_fd=nameless)
        except OSError:
            file.seek(0)
            with temporary.open("xb") as copy:
                shutil.copyfileobj(file, copy)
                _sync(copy)


def _sync(file: BinaryIO) -> None:
    file.flush()
    os.fsync(file.fileno())


def _temporary_in(folder: Path) -> Path:
    return folder / f".torchpdhg-{os.urandom(6).hex()}.tmp"


def _try_creating_in(folder: Path) -> None:
    # Permission bits say nothing of read-only mounts, quotas or access lists.
    probe = _temporary_in(folder)
    probe.touch(exist_ok=False)
    probe.unlink()


def _resolve_target(path: PathLike) -> Path:
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise OSError(errno.ENOENT, f"there is no folder {target.parent}; create it first")
    if target.is_dir():
        raise OSError(errno.EISDIR, "it is a folder; give the name of a file")
    if target.exists():
        if not target.is_file():
            raise OSError(errno.EINVAL, "it is a device or a pipe; give the name of a file")
        if not os.access(target, os.W_OK):
            raise OSError(errno.EACCES, "it is read-only; choose another name")
    return target


@contextlib.contextmanager
def blaming(path: PathLike) -> Iterator[None]:
    """Make an OSError name the destination, not the temporary file that the user never chose."""
    try:
        yield
    except OSError as error:
        kind = type(error) if error.errno else OSError
        blamed = kind(f"cannot write {os.fspath(path)}: {error.strerror or error}")
        blamed.errno = error.errno
        raise blamed from error
