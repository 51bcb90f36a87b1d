"""Reading Parquet through Arrow, a batch of rows at a time."""

from pathlib import Path
from typing import Any

import numpy as np

from torchpdhg.io._tables._columns import Columns
from torchpdhg.io._tables._table import Request, Table, TableError

_BATCH = 2**22  # cells decoded at once; Arrow's overhead is by the column, so wide files need many


def read_parquet(path: Path, request: Request) -> Table:
    try:
        import pyarrow
        from pyarrow import parquet
    except ImportError as error:
        raise TableError(
            "Parquet needs pyarrow; install it with: pip install 'torchpdhg[tables]'"
        ) from error
    with path.open("rb") as stream:
        try:
            return _read(parquet.ParquetFile(stream), request)
        except (pyarrow.ArrowException, OSError) as error:
            raise TableError(f"it is truncated or damaged ({error}); export it again") from error


def _read(file: Any, request: Request) -> Table:
    schema, rows = file.schema_arrow, file.metadata.num_rows
    if not rows:
        raise TableError("it holds no samples")
    columns = Columns(len(schema), schema.names)
    index_names = (schema.pandas_metadata or {}).get("index_columns", [])
    row_names = [index for index, name in enumerate(schema.names) if name in index_names]
    roles = columns.roles(request, row_names)
    notes = [
        f"{columns.place(index)} is the index of a data frame, and is left out"
        for index in row_names
        if request.features is None and index not in (roles.target, roles.weight, *roles.ignored)
    ]
    X = np.empty((len(range(rows)[request.share()]), len(roles.features)))
    target, targets, weights, done, kept = roles.target, [], [], 0, 0
    for batch in file.iter_batches(max(_BATCH // columns.count, 1024)):
        share = request.share(done)
        own = slice(kept, kept + len(range(len(batch))[share]))
        for place, index in enumerate(roles.features):
            remedy = f", or {columns.how_to_ignore(index)}" if request.width is None else ""
            X[own, place] = _values(batch, index, columns, done, "numbers", remedy)[share]
        if roles.weight is not None:
            weights.append(_values(batch, roles.weight, columns, done, "numbers")[share])
        try:
            if target is not None:
                targets.append(_values(batch, target, columns, done, request.target_kind)[share])
        except TableError as error:
            if not request.target_optional:
                raise
            notes.append(f"the predictions are not scored, because of {error.summary}")
            target = None
        done, kept = done + len(batch), own.stop
    return Table(
        X,
        None if target is None else np.concatenate(targets),
        np.concatenate(weights) if weights else None,
        columns.names and [columns.names[index] for index in roles.features],
        columns.name(target),
        notes,
        roles.features,
        columns.count,
    )


def _values(
    batch: Any, index: int, columns: Columns, first_row: int, kind: str, remedy: str = ""
) -> np.ndarray:
    from pyarrow import types

    column = batch.column(index)
    if types.is_dictionary(column.type):
        column = column.dictionary_decode()
    numeric = types.is_integer, types.is_floating, types.is_decimal, types.is_boolean, types.is_null
    is_numeric = any(test(column.type) for test in numeric)
    if not is_numeric and (kind == "numbers" or "string" not in str(column.type).split("<")[0]):
        reason = f"it holds {column.type}, not numbers; convert it{remedy}"
        raise TableError(reason, columns.place(index))
    values = column.to_numpy(zero_copy_only=False)
    bad = column.is_null().to_numpy(zero_copy_only=False)
    if not bad.any():
        if kind == "text" or not is_numeric or (kind == "labels" and values.dtype == bool):
            values = values.astype(str)
            bad = values == ""
        elif kind == "numbers" or values.dtype.kind not in "iu":
            values = values.astype(float)
            bad = ~np.isfinite(values)
    if bad.any():
        raise TableError(
            f"the value is missing or not finite; fill it in or delete the row{remedy}",
            f"row {first_row + bad.argmax() + 1}, {columns.place(index)}",
        )
    return values
