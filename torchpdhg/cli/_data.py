"""The DATA of `fit` and `predict`: the flags that describe a table, and reading it."""

import argparse
import codecs
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchpdhg.cli._console import UsageError, note

if TYPE_CHECKING:
    from torchpdhg.io._tables import Table

_FLAGS = [
    "target",
    "target_file",
    "ignore",
    "sample_weight",
    "text_labels",
    "header_line",
    "delimiter",
    "decimal",
    "encoding",
]


def add_data(parser: argparse.ArgumentParser, target_help: str) -> argparse._ArgumentGroup:
    parser.add_argument(
        "data",
        type=Path,
        metavar="DATA",
        help="CSV, TSV or LIBSVM text, which may be compressed; Parquet; or .npz",
    )
    table = parser.add_argument_group(
        "tables", "A COLUMN is a name, or else a number: 1 is the first, and -1 the last."
    )
    table.add_argument("--target", metavar="COLUMN", help=target_help)
    table.add_argument(
        "--target-file", type=Path, metavar="FILE", help="the targets of an .npz matrix, as .npy"
    )
    table.add_argument(
        "--ignore", action="append", metavar="COLUMN", help="leave a column out; may be repeated"
    )
    text = parser.add_argument_group("CSV and TSV", "By default these are found from the file.")
    header = text.add_mutually_exclusive_group()
    header.add_argument(
        "--header-line", type=_line, metavar="N", help="the line with the names of the columns"
    )
    header.add_argument(
        "--no-header",
        action="store_const",
        const=0,
        dest="header_line",
        help="the first row is a sample",
    )
    text.add_argument(
        "--delimiter", type=_delimiter, metavar="C", help="the character between cells, or 'tab'"
    )
    text.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ','")
    text.add_argument("--encoding", type=_encoding, metavar="NAME", help="such as cp1251 or gbk")
    return table


def data_files(args: argparse.Namespace) -> list[Path]:
    return [args.data, *filter(None, [args.target_file])]


def holds_table(args: argparse.Namespace, expected: bool = False) -> bool:
    """Tell whether DATA is a table, and refuse the flags of the other kind of file."""
    from torchpdhg.io._tables import is_table

    given = [flag for flag in _FLAGS if getattr(args, flag, None) is not None]
    if args.target is not None and args.target_file is not None:
        raise UsageError("give --target or --target-file, not both")
    if is_table(args.data, expected or bool(given)):
        if getattr(args, "index_base", None) is not None:
            raise UsageError(f"--index-base belongs to LIBSVM text, and {args.data} is a table")
        return True
    if given:
        flag = "no-header" if given == ["header_line"] and not args.header_line else given[0]
        raise UsageError(
            f"--{flag.replace('_', '-')} belongs to tables, and {args.data} is LIBSVM text"
        )
    return False


def read_data_table(args: argparse.Namespace, **wanted: Any) -> "Table":
    """Read the table as the flags say. `wanted` has further fields of its `Request`."""
    from torchpdhg.io._tables import Dialect, Request, read_table

    given = dict(target=args.target, target_file=args.target_file, ignore=tuple(args.ignore or ()))
    request = Request(**given | wanted)
    dialect = Dialect(args.encoding, args.delimiter, args.decimal, args.header_line)
    table = read_table(args.data, request, dialect)
    if request.rank == 0:
        for text in table.notes:
            note(f"{args.data}: {text}", args)
    return table


def _line(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError("lines are numbered from 1")
    return int(text)


def _delimiter(text: str) -> str:
    character = "\t" if text in ("tab", r"\t") else text
    if len(character) != 1 or character in '"\r\n':
        raise argparse.ArgumentTypeError("give one character other than a quote, or 'tab'")
    return character


def _encoding(text: str) -> str:
    try:
        "a".encode(text)
    except LookupError:
        raise argparse.ArgumentTypeError(f"{text!r} is unknown; try cp1252 or utf-8") from None
    return codecs.lookup(text).name
