"""Tables of samples: CSV and TSV, Parquet, and the .npz archives of NumPy and SciPy."""

from torchpdhg.io._tables._csv_layout import Dialect
from torchpdhg.io._tables._labels import as_cell
from torchpdhg.io._tables._read import is_table, read_table
from torchpdhg.io._tables._table import Request, Table

__all__ = ["Dialect", "Request", "Table", "as_cell", "is_table", "read_table"]
