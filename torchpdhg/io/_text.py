"""Opening a text file however it was compressed and encoded."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import sys
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, TextIO

from torchpdhg.io._atomic import PathLike

_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_ZIP, _ZSTANDARD = b"PK\x03\x04", b"\x28\xb5\x2f\xfd"
_DAMAGE = (EOFError, OSError, lzma.LZMAError, zipfile.BadZipFile, zlib.error)


class _Reader(io.RawIOBase):
    """Reads the next `size` bytes of a file, and tells a progress bar about them."""

    def __init__(self, file: Any, size: int = sys.maxsize, bar: Any = None) -> None:
        self._file, self._left, self._bar = file, size, bar

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        count = self._file.readinto(memoryview(buffer)[: self._left])
        self._left -= count
        if self._bar is not None:
            self._bar.update(count)
        return count


def line_span(path: PathLike, part: int, parts: int) -> range | None:
    """Return the bytes of one of several runs of whole lines, or None if not plain UTF-8."""
    with Path(path).open("rb") as file:
        start = file.peek(8)
        packed = start.startswith((*_OPENERS, _ZIP, _ZSTANDARD))
        if packed or _encoding(start[:4]) != "utf-8-sig" or not file.seekable():
            return None
        size, ends = file.seek(0, os.SEEK_END), []
        for cut in part, part + 1:
            file.seek(size * cut // parts)
            while cut and (piece := file.readline(2**20)) and not piece.endswith(b"\n"):
                pass
            ends.append(file.tell())
    return range(*ends)


@contextmanager
def open_span(path: PathLike, span: range) -> Iterator[TextIO]:
    with Path(path).open("rb") as file:
        file.seek(span.start)
        yield io.TextIOWrapper(io.BufferedReader(_Reader(file, len(span))), "utf-8-sig", "replace")


@contextmanager
def open_text(
    path: PathLike, progress: bool = False, errors: str = "replace", encoding: str | None = None
) -> Iterator[TextIO]:
    """Open plain, gzip, bzip2, xz or zip text. `errors` is for bytes that are no text."""
    with ExitStack() as stack:
        file: Any = stack.enter_context(Path(path).open("rb"))
        start = file.peek(8)
        if start.startswith(_ZSTANDARD):
            raise ValueError(
                f"{os.fspath(path)} is compressed by Zstandard; run unzstd on it first"
            )
        opener = next((o for magic, o in _OPENERS.items() if start.startswith(magic)), None)
        try:
            if start.startswith(_ZIP):
                file = stack.enter_context(_only_member(zipfile.ZipFile(file), path))
            elif progress:
                from tqdm.auto import tqdm

                size = os.fstat(file.fileno()).st_size or None
                bar = tqdm(desc="reading", total=size, unit="B", unit_scale=True, leave=False)
                file = io.BufferedReader(_Reader(file, bar=stack.enter_context(bar)), 2**20)
            if opener:
                file = stack.enter_context(opener(file))
            yield io.TextIOWrapper(file, encoding or _encoding(file.peek(4)[:4]), errors)
        except _DAMAGE as error:
            if not (opener or start.startswith(_ZIP)):
                raise
            raise ValueError(
                f"{os.fspath(path)} is truncated or damaged ({error}); copy or download it again"
            ) from error


def _only_member(archive: zipfile.ZipFile, path: PathLike) -> Any:
    names = [name for name in archive.namelist() if name[-1] != "/" and "__MACOSX/" not in name]
    if len(names) != 1:
        raise ValueError(f"{os.fspath(path)} holds {len(names)} files; unpack the one to read")
    return archive.open(names[0])


def _encoding(start: bytes) -> str:
    if start in (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE):
        return "utf-32"
    if start[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
        return "utf-16"
    if b"\0" in start[:2]:
        return "utf-16-le" if start[0] else "utf-16-be"
    return "utf-8-sig"
