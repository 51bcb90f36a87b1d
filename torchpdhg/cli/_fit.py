"""Fit a sparse linear model to a LIBSVM file, to a proven gap, and save it."""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from torchpdhg._errors import ConvergenceWarning
from torchpdhg.cli._arguments import add_checkpoint, add_device, count, non_negative
from torchpdhg.cli._console import (
    FAILED,
    SUCCEEDED,
    UsageError,
    say,
    show,
    show_json,
    with_flag_names,
)
from torchpdhg.cli._scores import add_reports, check_output, in_words, scores, shows_progress
from torchpdhg.cli._torchrun import add_timeout, joined, launched, own_device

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
    solver = parser.add_argument_group("solver")
    solver.add_argument(
        "--tol",
        type=non_negative,
        help="the relative gap to reach (default: 1e-4 for svm and quantile, else 1e-6)",
    )
    solver.add_argument("--max-iter", type=count, metavar="N", help="stop after N iterations")
    add_device(solver)
    add_checkpoint(solver)
    add_timeout(solver)
    add_reports(parser)


def run(args: argparse.Namespace) -> int:
    _check_model_flags(args)
    check_output(args.output, args.data)
    from torchpdhg.io._libsvm import read_libsvm, read_share

    if args.checkpoint is None and not launched():
        # The data come first, so that a bad file is refused before torch is loaded.
        data = read_libsvm(args.data, index_base=args.index_base, progress=shows_progress(args))
        _check_labels(args, data[1])
        model = _estimator(args)
        fitted = _watch(partial(model.fit, *data))
        return _conclude(args, model, data.index_base, (model.predict(data[0]), data[1]), fitted)

    if args.checkpoint is not None and args.checkpoint.resolve() == args.output.resolve():
        raise UsageError("--checkpoint needs a file of its own, not the output")
    from torchpdhg.distributed import fit

    with joined(own_device(args.device), args.timeout) as ranks:
        X, y = data = read_share(args.data, args.index_base, ranks)
        labels = ranks.concatenate(y)
        _check_labels(args, labels)
        model = _estimator(args)
        fitted = _watch(partial(fit, model, X, y, checkpoint=args.checkpoint))
        predicted = ranks.concatenate(model.predict(X) if len(y) else y)
        status = SUCCEEDED
        with ranks.together():
            if ranks.index == 0:
                status = _conclude(args, model, data.index_base, (predicted, labels), fitted)
        return int(ranks.max([status])[0])


class _Fitted(NamedTuple):
    seconds: float
    warnings: list[warnings.WarningMessage]


def _watch(fit: Callable[[], object]) -> _Fitted:
    started = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        fit()
    return _Fitted(time.perf_counter() - started, caught)


def _conclude(
    args: argparse.Namespace,
    model: Any,
    index_base: int,
    outcomes: tuple[Any, Any],
    fitted: _Fitted,
) -> int:
    """Save the model and report on it; `outcomes` are its predictions and the labels."""
    from torchpdhg.io._models import save_model

    save_model(args.output, model.set_params(verbose=False, device=None), index_base=index_base)
    for warning in fitted.warnings:
        say(f"warning: {with_flag_names(str(warning.message))}")
    if not model.coef_.any():
        say("warning: every coefficient is zero; lower --alpha")
    converged = not any(issubclass(each.category, ConvergenceWarning) for each in fitted.warnings)
    _report(args, model, outcomes, fitted.seconds, converged)
    return SUCCEEDED if converged else FAILED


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
    from torchpdhg import linear_model

    given = {name: getattr(args, name) for name in ("l1_ratio", "quantile", "tol", "max_iter")}
    return getattr(linear_model, _MODELS[args.model])(
        alpha=args.alpha,
        fit_intercept=not args.no_intercept,
        device=own_device(args.device),
        verbose=shows_progress(args),
        **{name: value for name, value in given.items() if value is not None},
    )


def _report(
    args: argparse.Namespace, model: Any, outcomes: tuple[Any, Any], seconds: float, converged: bool
) -> None:
    measures, nonzeros = scores(model, *outcomes), int((model.coef_ != 0).sum())
    if args.json:
        record = dict(
            input=str(args.data),
            output=str(args.output),
            model=args.model,
            samples=len(outcomes[1]),
            features=model.n_features_in_,
            nonzeros=nonzeros,
            objective=model.objective_,
            gap=model.dual_gap_,
            iterations=model.n_iter_,
            converged=converged,
            seconds=round(seconds, 3),
        )
        show_json(record | measures)
    elif not args.quiet:
        show(
            f"{args.output}: objective {model.objective_:.8g}, gap {model.dual_gap_:.1e}, "
            f"{model.n_iter_} iterations, {seconds:.2f} s, {nonzeros} of {model.coef_.size} "
            f"coefficients nonzero, training {in_words(measures)}"
        )
