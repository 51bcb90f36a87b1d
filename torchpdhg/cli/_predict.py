"""Predict each sample of a table or a LIBSVM file, and score that against any labels it has."""

import argparse
import sys
from collections.abc import Iterable
from itertools import chain
from pathlib import Path
from typing import Any

from torchpdhg.cli._arguments import add_report_arguments, check_output
from torchpdhg.cli._console import DONE, UsageError, note, say, show, show_json, shows_progress
from torchpdhg.cli._data import add_data, data_files, holds_table, read_data_table
from torchpdhg.cli._scores import in_words, scores, written
from torchpdhg.cli._startup import importing
from torchpdhg.io._atomic import atomic_write

SUMMARY = "apply a fitted model to a table or a LIBSVM file"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", type=Path, metavar="MODEL", help="a file that fit wrote")
    add_data(
        parser, "the column to score against (default: the one that was fitted, if it is there)"
    )
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="FILE",
        help="write one prediction a line here (default: standard output, unless --json)",
    )
    parser.add_argument(
        "--probabilities",
        action="store_true",
        help="for logistic: write a table with a column for each class instead",
    )
    parser.add_argument(
        "--raw-labels",
        action="store_true",
        help="write text labels without the marks that keep them text in a spreadsheet",
    )
    add_report_arguments(parser)


def run(args: argparse.Namespace) -> int:
    check_output(args.output, args.model, *data_files(args))
    with importing():
        from torchpdhg.io._models import load_model

    model = load_model(args.model)
    if args.probabilities and not hasattr(model, "predict_proba"):
        raise UsageError(f"--probabilities needs a logistic model, not a {type(model).__name__}")
    names = vars(model).pop("feature_names_in_", None)  # The reader puts the columns in order.
    # A pipe cannot be looked into, and may bring LIBSVM text to a model with names from Python.
    from_table = model.target_name_ is not None or (names is not None and args.data.is_file())
    is_table = holds_table(args, expected=from_table)
    X, y, ignored = _read_table(args, model, names) if is_table else _read_libsvm(args, model)
    predicted = model.predict(X)
    if args.probabilities:
        _write_probabilities(args, model.classes_, model.predict_proba(X))
    else:
        _write_predictions(args, predicted, is_table)

    measures = scores(model, predicted, y) if _comparable(predicted, y) else {}
    if args.json:
        paths = dict(input=str(args.data), output=args.output and str(args.output))
        show_json(dict(paths, samples=len(predicted), ignored=ignored, **measures))
    elif measures and not args.quiet:
        # Predictions on standard output stay alone there, so that they can be piped.
        (show if args.output else say)(f"{args.data}: {len(y)} samples, {in_words(measures)}")
    return DONE


def _read_table(args: argparse.Namespace, model: Any, names: Any) -> tuple[Any, Any, int]:
    table = read_data_table(
        args,
        target=model.target_name_ if args.target is None else args.target,
        target_optional=args.target is None,
        target_kind="text" if _is_text(getattr(model, "classes_", None)) else "numbers",
        features=None if names is None else tuple(names),
        width=model.n_features_in_,
    )
    if (names is None) != (table.features is None):
        nameless = "the model" if names is None else args.data
        note(f"{nameless} has no names for its columns, so they are matched by their order", args)
    return table.X, table.y, 0


def _read_libsvm(args: argparse.Namespace, model: Any) -> tuple[Any, Any, int]:
    from torchpdhg.io._libsvm import read_libsvm

    X, y = data = read_libsvm(
        args.data,
        n_features=model.n_features_in_,
        index_base=model.index_base_,
        progress=shows_progress(args),
    )
    if model.index_base_ is None:
        note(
            f"the model was saved without an index_base, so {args.data} is taken to start at "
            f"index {data.index_base}",
            args,
        )
    if data.ignored:
        first, last = data.index_base, data.index_base + X.shape[1] - 1
        note(f"ignored {data.ignored} entries outside the model's indices, {first} to {last}", args)
    return X, y, data.ignored


def _is_text(labels: Any) -> bool:
    return labels is not None and isinstance(labels.flat[0], str)


def _comparable(predicted: Any, y: Any) -> bool:
    return y is not None and predicted.shape == y.shape and _is_text(predicted) == _is_text(y)


def _write_predictions(args: argparse.Namespace, predicted: Any, from_table: bool) -> None:
    from torchpdhg.io._tables import as_cell

    guarded = _is_text(predicted) and (from_table or _to_sheet(args)) and not args.raw_labels
    _write(args, map(as_cell if guarded else written, predicted.tolist()), guarded)


def _write_probabilities(args: argparse.Namespace, classes: Any, probabilities: Any) -> None:
    from torchpdhg.io._tables import as_cell, quoted_cell

    guarded = _is_text(classes) and not args.raw_labels
    header = [as_cell(name) if guarded else quoted_cell(written(name)) for name in classes.tolist()]
    delimiter = "\t" if args.output and args.output.suffix.lower() == ".tsv" else ","
    rows = (map(repr, row.tolist()) for row in probabilities)
    _write(args, map(delimiter.join, chain([header], rows)), guarded)


def _to_sheet(args: argparse.Namespace) -> bool:
    return args.output is not None and args.output.suffix.lower() in (".csv", ".tsv")


def _write(args: argparse.Namespace, lines: Iterable[str], guarded: bool) -> None:
    text = "".join(f"{line}\n" for line in lines)
    if args.output is not None:
        marked = guarded and _to_sheet(args) and not text.isascii()  # Excel needs a BOM for UTF-8.
        with atomic_write(args.output) as file:
            file.write(text.encode("utf-8-sig" if marked else "utf-8"))
    elif not args.json:
        sys.stdout.write(text)
