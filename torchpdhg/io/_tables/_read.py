"""Telling the kinds of data file apart, and reading a table of any kind."""

import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from torchpdhg.io._libsvm import starts_as_libsvm
from torchpdhg.io._tables._csv import read_csv
from torchpdhg.io._tables._csv_layout import Dialect
from torchpdhg.io._tables._npz import read_npz
from torchpdhg.io._tables._parquet import read_parquet
from torchpdhg.io._tables._table import Request, Table, TableError

_SUFFIXES = {".csv", ".tsv", ".tab", ".parquet", ".npz"}
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


def is_table(path: Path, expected: bool) -> bool:
    """Tell a table from LIBSVM text: by its content, then by its name or what is `expected`."""
    expected = expected or bool(_SUFFIXES.intersection(map(str.lower, path.suffixes)))
    if not path.is_file():  # A pipe can be read only once.
        return expected
    return _kind(path) != "text" or (expected and not starts_as_libsvm(path))


def read_table(path: Path, request: Request, dialect: Dialect | None = None) -> Table:
    """Read what `request` asks for. X is dense, unless the file holds a sparse matrix.

    Raises:
        ValueError: The file cannot be read without a guess. The message names the place.
    """
    try:
        with _rereadable(path, request) as file:
            table = _read(file, request, dialect or Dialect())
        if table.weights is not None and (table.weights < 0).any():
            sample = (table.weights < 0).argmax() * request.ranks + request.rank + 1
            raise TableError("its weight is negative; make it 0 or more", f"sample {sample}")
    except TableError as error:
        raise ValueError(f"{path}{error}") from None
    return table


def _read(path: Path, request: Request, dialect: Dialect) -> Table:
    kind = _kind(path)
    if kind == "workbook":
        raise TableError("this is a spreadsheet's own format; save the sheet as CSV UTF-8")
    if kind == "npz":
        return read_npz(path, request)
    if request.target_file is not None:
        raise TableError("--target-file is for an .npz matrix; name a column with --target")
    return read_parquet(path, request) if kind == "parquet" else read_csv(path, request, dialect)


def _kind(path: Path) -> str:
    with path.open("rb") as file:
        start = file.read(5)
    if start[:4] == b"PAR1" and start[4:] < b" " and start[4:] != b"\t":  # PAR1 may be a name too.
        return "parquet"
    if start.startswith(b"PK\x03\x04"):
        with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
            names = archive.namelist()
            if {"xl/workbook.xml", "content.xml"}.intersection(names):
                return "workbook"
            if all(name.endswith(".npy") for name in names):
                return "npz"
    return "workbook" if start.startswith(_OLD_EXCEL) else "text"


@contextmanager
def _rereadable(path: Path, request: Request) -> Iterator[Path]:
    """Yield the file, or a copy of what comes through a pipe."""
    if path.is_file():
        yield path
        return
    with path.open("rb") as pipe, tempfile.TemporaryDirectory() as folder:
        if request.ranks > 1 or path.is_char_device():
            raise TableError("it cannot be read from here; save the table as a file")
        with (copy := Path(folder, "table")).open("wb") as file:
            shutil.copyfileobj(pipe, file)
        yield copy
