"""What `fit` and `predict` share: their reports, and the score of a linear model."""

import argparse
import sys
from pathlib import Path
from typing import Any

from torchpdhg.cli._console import UsageError
from torchpdhg.io._atomic import check_writable


def add_reports(parser: argparse.ArgumentParser) -> None:
    reports = parser.add_argument_group("reports").add_mutually_exclusive_group()
    reports.add_argument("--json", action="store_true", help="print one JSON object")
    reports.add_argument(
        "-q", "--quiet", action="store_true", help="print no progress and no score"
    )


def shows_progress(args: argparse.Namespace) -> bool:
    return sys.stderr.isatty() and not args.quiet


def check_output(output: Path, *inputs: Path) -> None:
    for path in inputs:
        if output.exists() and output.samefile(path):
            raise UsageError(f"-o would overwrite the input {path}; choose another name")
    check_writable(output)


def scores(model: Any, predicted: Any, y: Any) -> dict[str, float]:
    """Return the measures of how well the predictions meet the labels, by their JSON names."""
    import numpy as np

    if hasattr(model, "classes_"):
        return {"accuracy": float(np.mean(predicted == y))}
    error = y - predicted
    squared, variance = float(np.mean(error**2)), float(np.var(y))
    measures = {"r2": 1 - squared / variance if variance else np.nan, "rmse": squared**0.5}
    if (quantile := getattr(model, "quantile", None)) is not None:
        measures["pinball_loss"] = float(
            np.maximum(quantile * error, (quantile - 1) * error).mean()
        )
    return measures


def in_words(measures: dict[str, float]) -> str:
    forms = {
        "accuracy": "accuracy {:.2%}",
        "r2": "R2 {:.4f}",
        "rmse": "RMSE {:.6g}",
        "pinball_loss": "pinball loss {:.6g}",
    }
    return ", ".join(forms[name].format(value) for name, value in measures.items())
