"""Tables of samples: CSV and TSV, Parquet, and the .npz archives of NumPy and SciPy."""

from torchpdhg.io._tables._columns import Columns
from torchpdhg.io._tables._csv_layout import Dialect
from torchpdhg.io._tables._labels import as_cell, quoted_cell
from torchpdhg.io._tables._read import is_table, read_table
from torchpdhg.io._tables._table import Request, Table, listed

__all__ = [
    "Columns",
    "Dialect",
    "Request",
    "Table",
    "as_cell",
    "is_table",
    "listed",
    "quoted_cell",
    "read_table",
]
