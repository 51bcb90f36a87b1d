"""Predict each sample of a LIBSVM file with a fitted model, and score that against its labels."""

import argparse
import sys
from pathlib import Path
from typing import Any

from torchpdhg.cli._arguments import add_report_arguments, check_output
from torchpdhg.cli._console import DONE, note, say, show, show_json, shows_progress
from torchpdhg.cli._scores import in_words, scores
from torchpdhg.cli._startup import importing
from torchpdhg.io._atomic import atomic_write

SUMMARY = "apply a fitted model to a LIBSVM file"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", type=Path, metavar="MODEL", help="a file that fit wrote")
    parser.add_argument(
        "data", type=Path, metavar="DATA", help="LIBSVM text, which may be compressed"
    )
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="FILE",
        help="write one prediction a line here (default: standard output, unless --json)",
    )
    add_report_arguments(parser)


def run(args: argparse.Namespace) -> int:
    check_output(args.output, args.model, args.data)
    with importing():
        from torchpdhg.io._libsvm import read_libsvm
        from torchpdhg.io._models import load_model

    model = load_model(args.model)
    vars(model).pop("feature_names_in_", None)  # LIBSVM features have only numbers.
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
    predicted = model.predict(X)
    text = "".join(f"{_written(value)}\n" for value in predicted.tolist())
    if args.output is not None:
        with atomic_write(args.output) as file:
            file.write(text.encode())
    elif not args.json:
        sys.stdout.write(text)

    comparable = predicted.shape == y.shape and predicted.dtype.kind in "biuf"
    measures = scores(model, predicted, y) if comparable else {}
    if args.json:
        paths = dict(input=str(args.data), output=args.output and str(args.output))
        show_json(dict(paths, samples=len(y), ignored=data.ignored, **measures))
    elif measures and not args.quiet:
        # Predictions on standard output stay alone there, so that they can be piped.
        (show if args.output else say)(f"{args.data}: {len(y)} samples, {in_words(measures)}")
    return DONE


def _written(value: Any) -> str:
    if isinstance(value, list):
        return " ".join(map(_written, value))
    return repr(value).removesuffix(".0") if isinstance(value, float) else str(value)
