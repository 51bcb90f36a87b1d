"""Fit a sparse linear model to a LIBSVM file, to a proven gap, and save it."""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from torchpdhg._errors import ConvergenceWarning
from torchpdhg._numba.timing import Stopwatch, Timing
from torchpdhg.cli._arguments import (
    add_checkpoint,
    add_report_arguments,
    add_solver_arguments,
    check_checkpoint,
    check_output,
    non_negative,
)
from torchpdhg.cli._console import (
    DONE,
    STOPPED_SHORT,
    UsageError,
    show,
    show_json,
    shows_progress,
    warn,
)
from torchpdhg.cli._scores import in_words, scores
from torchpdhg.cli._startup import importing
from torchpdhg.cli._torchrun import add_rank_timeout, joined, launched, own_device, worst_status

SUMMARY = "fit a linear model to a LIBSVM file"

_MODELS = {
    "svm": "SparseSVC",
    "lasso": "Lasso",
    "elastic-net": "ElasticNet",
    "ridge": "Ridge",
    "quantile": "QuantileRegressor",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "data", type=Path, metavar="DATA", help="LIBSVM text, which may be compressed"
    )
    parser.add_argument(
        "-o", "--output", type=Path, metavar="MODEL", required=True, help="the model file to write"
    )
    parser.add_argument(
        "--index-base",
        type=int,
        choices=[0, 1],
        help="the index of the first feature (default: 1, unless DATA holds an index 0)",
    )
    model = parser.add_argument_group("model")
    model.add_argument(
        "--model", choices=list(_MODELS), default="svm", help="what to fit (default: svm)"
    )
    model.add_argument(
        "--alpha", type=non_negative, default=1.0, help="the weight of the penalty (default: 1)"
    )
    model.add_argument(
        "--l1-ratio", type=non_negative, metavar="R", help="for elastic-net (default: 0.5)"
    )
    model.add_argument(
        "--quantile", type=non_negative, metavar="Q", help="for quantile (default: 0.5, the median)"
    )
    model.add_argument("--no-intercept", action="store_true", help="fit no intercept")
    solver = add_solver_arguments(
        parser,
        tol=None,
        tol_help="the relative gap to reach (default: 1e-4 for svm and quantile, else 1e-6)",
    )
    add_checkpoint(solver)
    add_rank_timeout(solver)
    add_report_arguments(parser)


def run(args: argparse.Namespace) -> int:
    _check_model_flags(args)
    check_checkpoint(args.checkpoint, args.data, args.output)
    check_output(args.output, args.data)
    return _fit_alone(args) if args.checkpoint is None and not launched() else _fit_on_ranks(args)


class _Fitted(NamedTuple):
    model: Any
    index_base: int
    predicted: Any
    labels: Any
    timing: Timing
    warnings: list[warnings.WarningMessage]


def _fit_alone(args: argparse.Namespace) -> int:
    from torchpdhg.io._libsvm import read_libsvm

    # The data come first, so that a bad file is refused before torch is loaded.
    X, y = data = read_libsvm(args.data, index_base=args.index_base, progress=shows_progress(args))
    _check_labels(args, y)
    model = _estimator(args)
    watched = _watch(partial(model.fit, X, y))
    return _conclude(args, _Fitted(model, data.index_base, model.predict(X), y, *watched))


def _fit_on_ranks(args: argparse.Namespace) -> int:
    with importing():
        from torchpdhg.distributed import fit
        from torchpdhg.io._libsvm import read_share

    with joined(own_device(args.device), args.rank_timeout) as ranks:
        X, y = data = read_share(args.data, args.index_base, ranks)
        labels = ranks.concatenate(y)
        _check_labels(args, labels)
        model = _estimator(args)
        watched = _watch(partial(fit, model, X, y, checkpoint=args.checkpoint))
        predicted = ranks.concatenate(model.predict(X) if len(y) else y)
        fitted = _Fitted(model, data.index_base, predicted, labels, *watched)
        with ranks.together():
            status = _conclude(args, fitted) if ranks.index == 0 else DONE
        return worst_status(status, ranks)


def _watch(fit: Callable[[], object]) -> tuple[Timing, list[warnings.WarningMessage]]:
    """Call `fit`, and return its time and its warnings."""
    stopwatch = Stopwatch()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        fit()
    return stopwatch.read(), caught


def _conclude(args: argparse.Namespace, fitted: _Fitted) -> int:
    """Save the model, report on it, and return the exit status."""
    from torchpdhg.io._models import save_model

    model = fitted.model.set_params(verbose=False, device=None)
    save_model(args.output, model, index_base=fitted.index_base)
    for warning in fitted.warnings:
        warn(args.data, warning.message)
    if not model.coef_.any():
        warn(args.data, "every coefficient is zero; lower --alpha")
    short = any(issubclass(each.category, ConvergenceWarning) for each in fitted.warnings)
    _report(args, fitted, converged=not short if model.tol > 0 else bool(model.dual_gap_ <= 0))
    return STOPPED_SHORT if short else DONE


def _check_labels(args: argparse.Namespace, y: Any) -> None:
    if args.model == "svm" and (y % 1).any() and len(set(y.tolist())) > 2:
        raise ValueError(f"the labels of {args.data} are not classes; choose another --model")


def _check_model_flags(args: argparse.Namespace) -> None:
    if args.l1_ratio is not None and args.model != "elastic-net":
        raise UsageError("--l1-ratio belongs to --model elastic-net")
    if args.l1_ratio is not None and args.l1_ratio > 1:
        raise UsageError("--l1-ratio must lie from 0 to 1")
    if args.quantile is not None and args.model != "quantile":
        raise UsageError("--quantile belongs to --model quantile")
    if args.quantile is not None and not 0 < args.quantile < 1:
        raise UsageError("--quantile must lie strictly between 0 and 1")


def _estimator(args: argparse.Namespace) -> Any:
    with importing():
        from torchpdhg import linear_model

    given = {name: getattr(args, name) for name in ("l1_ratio", "quantile", "tol", "max_iter")}
    return getattr(linear_model, _MODELS[args.model])(
        alpha=args.alpha,
        fit_intercept=not args.no_intercept,
        device=own_device(args.device),
        verbose=shows_progress(args),
        **{name: value for name, value in given.items() if value is not None},
    )


def _report(args: argparse.Namespace, fitted: _Fitted, converged: bool) -> None:
    model, timing = fitted.model, fitted.timing
    measures = scores(model, fitted.predicted, fitted.labels)
    nonzeros = int((model.coef_ != 0).sum())
    if args.json:
        record = dict(
            input=str(args.data),
            output=str(args.output),
            model=args.model,
            samples=len(fitted.labels),
            features=model.n_features_in_,
            nonzeros=nonzeros,
            objective=model.objective_,
            gap=model.dual_gap_,
            iterations=model.n_iter_,
            converged=converged,
            **timing._asdict(),
        )
        show_json(record | measures)
    elif not args.quiet:
        show(
            f"{args.output}: objective {model.objective_:.8g}, gap {model.dual_gap_:.2e}, "
            f"{model.n_iter_} iterations, {timing.in_words()}, {nonzeros} of {model.coef_.size} "
            f"coefficients nonzero, training {in_words(measures)}"
        )
