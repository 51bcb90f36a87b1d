"""Reading the matrix of `scipy.sparse.save_npz`, or the array X of `numpy.savez`."""

import zipfile
import zlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from torchpdhg.io._tables._columns import Columns
from torchpdhg.io._tables._table import Request, Table, TableError, listed

_DAMAGE = (EOFError, LookupError, NotImplementedError, ValueError, zipfile.BadZipFile, zlib.error)
_SPARSE_PARTS = {"format", "shape", "data", "indices", "indptr", "row", "col", "coords", "offsets"}


def read_npz(path: Path, request: Request) -> Table:
    try:
        X, arrays = _load(path)
    except _DAMAGE as error:
        raise TableError(
            f"it is damaged, or holds Python objects, which are never loaded ({error}); save "
            "arrays of numbers or of str"
        ) from error
    if X is None or X.ndim != 2 or X.dtype.kind not in "biuf" or not X.shape[0]:
        raise TableError(
            "it holds no matrix of real numbers with a row for each sample; write one with "
            "scipy.sparse.save_npz, or with numpy.savez(file, X=X, y=y)"
        )
    target = None if request.target_optional else request.target
    y = arrays.get(target or "y") if request.target_file is None else _load_npy(request.target_file)
    weights = arrays.get(request.weight or "")
    if y is None and target is None and request.width is None:
        others = f", or one of the arrays {listed(list(arrays))}" if arrays else ""
        raise TableError(
            "it has no array y; pass the targets as --target-file FILE.npy, or give --target the "
            f"number of a column{others}"
        )
    from_columns = replace(
        request,
        target=target if y is None else None,
        target_optional=y is not None or target is None,
        weight=request.weight if weights is None else None,
    )
    columns = Columns(X.shape[1])
    roles = columns.roles(from_columns)
    y = _vector(X, y, roles.target, "targets", request.target_kind)
    weights = _vector(X, weights, roles.weight, "weights", "numbers")
    if len(roles.features) < X.shape[1]:
        X = X[:, roles.features]
    _check_finite(X, "", roles.features)
    if request.ranks > 1:  # Copies, so that the other ranks' rows are freed.
        X, y, weights = (a if a is None else a[request.share()].copy() for a in (X, y, weights))
    return Table(X, y, weights, None, None, [], roles.features, columns.count)


def _load(path: Path) -> tuple[Any, dict[str, np.ndarray]]:
    """Return the matrix, and the other arrays."""
    with np.load(path, allow_pickle=False) as archive:
        if "format" not in archive:
            arrays = dict(archive)
            matrices = [name for name, array in arrays.items() if array.ndim == 2]
            return arrays.pop(matrices[0] if len(matrices) == 1 else "X", None), arrays
        arrays = {
            name: archive[name] for name in archive if name not in {*_SPARSE_PARTS, "_is_array"}
        }
    matrix = sparse.load_npz(path)
    if hasattr(matrix, "check_format"):  # SciPy's own loops trust the indices.
        matrix.check_format(full_check=True)
    return sparse.csr_array(matrix), arrays


def _load_npy(path: Path) -> np.ndarray:
    with path.open("rb") as file:
        try:
            return np.lib.format.read_array(file, allow_pickle=False)
        except _DAMAGE as error:
            reason = f"{path} is no array of numbers or of str; write it with numpy.save"
            raise TableError(reason) from error


def _vector(X: Any, values: Any, column: int | None, what: str, kind: str) -> np.ndarray | None:
    if column is not None:
        values = X[:, [column]].toarray() if sparse.issparse(X) else X[:, column]
    if values is None:
        return None
    if values.shape not in (X.shape[:1], (X.shape[0], 1)):
        raise TableError(
            f"the matrix has {X.shape[0]} rows, but the {what} have shape {values.shape}"
        )
    if values.dtype.kind not in ("biuf" if kind == "numbers" else "biufUS"):
        raise TableError(f"the {what} have the type {values.dtype}; save them as numbers")
    values = values.reshape(-1)
    if values.dtype.kind == "S":
        values = np.char.decode(values, "utf-8")
    if values.dtype.kind == "f":
        _check_finite(values, f" of the {what}")
    return values.astype({"numbers": float, "text": str}.get(kind, values.dtype))


def _check_finite(array: Any, of: str, columns: Sequence[int] = ()) -> None:
    if not np.isfinite(array.data if sparse.issparse(array) else array).all():
        if sparse.issparse(array):
            entries = array.tocoo()
            first = np.isfinite(entries.data).argmin()
            at: Any = entries.row[first], entries.col[first]
        else:
            at = np.unravel_index(np.isfinite(array).argmin(), array.shape)
        place = f"row {at[0] + 1}" + (f", column {columns[at[1]] + 1}" if columns else "")
        raise TableError("the value is not finite; fill it in or delete the row", place + of)
