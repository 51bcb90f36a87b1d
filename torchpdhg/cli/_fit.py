"""Fit a sparse linear model to a table or a LIBSVM file, to a proven gap, and save it."""

import argparse
import json
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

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
from torchpdhg.cli._data import add_data, data_files, holds_table, read_data_table
from torchpdhg.cli._scores import in_words, scores
from torchpdhg.cli._startup import importing
from torchpdhg.cli._torchrun import add_rank_timeout, joined, launched, own_device, worst_status

if TYPE_CHECKING:
    from torchpdhg._ranks import Ranks

SUMMARY = "fit a linear model to a table or a LIBSVM file"

_MODELS = {
    "svm": "SparseSVC",
    "lasso": "Lasso",
    "elastic-net": "ElasticNet",
    "ridge": "Ridge",
    "quantile": "QuantileRegressor",
}
_CLASSIFIERS = {"svm"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    table = add_data(parser, "the column to predict; the others are the features")
    table.add_argument("--sample-weight", metavar="COLUMN", help="the weight of each row")
    table.add_argument(
        "--text-labels",
        action="store_const",
        const=True,
        help="keep the labels as they are spelt, even if all look like numbers",
    )
    parser.add_argument(
        "-o", "--output", type=Path, metavar="MODEL", required=True, help="the model file to write"
    )
    parser.add_argument(
        "--index-base",
        type=int,
        choices=[0, 1],
        help="the first index of LIBSVM text (default: 1, unless DATA holds an index 0)",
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
    for source in data_files(args):
        check_checkpoint(args.checkpoint, source, args.output)
    check_output(args.output, *data_files(args))
    return _fit_alone(args) if args.checkpoint is None and not launched() else _fit_on_ranks(args)


class _Samples(NamedTuple):
    X: Any
    y: Any
    weights: Any = None
    index_base: int | None = None
    features: list[str] | None = None
    target: str | None = None


class _Fitted(NamedTuple):
    model: Any
    samples: _Samples
    predicted: Any
    labels: Any
    timing: Timing
    warnings: list[warnings.WarningMessage]


def _fit_alone(args: argparse.Namespace) -> int:
    from torchpdhg.io._libsvm import read_libsvm

    # The data come first, so that a bad file is refused before torch is loaded.
    if holds_table(args):
        samples = _table(args)
    else:
        data = read_libsvm(args.data, index_base=args.index_base, progress=shows_progress(args))
        samples = _Samples(data[0], data[1], index_base=data.index_base)
    X, y, weights = samples[:3]
    _check_labels(args, y)
    model = _estimator(args)
    watched = _watch(partial(model.fit, X, y, weights))
    return _conclude(args, _Fitted(model, samples, model.predict(X), y, *watched))


def _fit_on_ranks(args: argparse.Namespace) -> int:
    with importing():
        from torchpdhg.distributed import fit
        from torchpdhg.io._libsvm import read_share

    with joined(own_device(args.device), args.rank_timeout) as ranks:
        with ranks.together():
            samples = _table(args, ranks.index, ranks.count) if holds_table(args) else None
        if samples is None:
            data = read_share(args.data, args.index_base, ranks)
            samples = _Samples(data[0], data[1], index_base=data.index_base)
        X, y, weights = samples[:3]
        labels = _gathered(y, ranks)
        _check_labels(args, labels)
        model = _estimator(args)
        watched = _watch(partial(fit, model, X, y, weights, checkpoint=args.checkpoint))
        predicted = _gathered(model.predict(X) if len(y) else y, ranks)
        fitted = _Fitted(model, samples, predicted, labels, *watched)
        with ranks.together():
            status = _conclude(args, fitted) if ranks.index == 0 else DONE
        return worst_status(status, ranks)


def _table(args: argparse.Namespace, rank: int = 0, ranks: int = 1) -> _Samples:
    kind = "numbers" if args.model not in _CLASSIFIERS else "text" if args.text_labels else "labels"
    table = read_data_table(
        args, target_kind=kind, weight=args.sample_weight, rank=rank, ranks=ranks
    )
    return _Samples(table.X, table.y, table.weights, None, table.features, table.target)


def _gathered(values: Any, ranks: "Ranks") -> Any:
    """Join the labels of all ranks. Only floats travel as they are, and the rest as codes."""
    import numpy as np

    if values.dtype.kind == "f":
        return ranks.concatenate(values.astype(float))
    texts = ranks.texts(json.dumps(np.unique(values).tolist()))
    classes = np.unique([label for text in texts for label in json.loads(text)])
    return classes[ranks.concatenate(np.searchsorted(classes, values))]


def _watch(fit: Callable[[], object]) -> tuple[Timing, list[warnings.WarningMessage]]:
    """Call `fit`, and return its time and its warnings."""
    stopwatch = Stopwatch()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        fit()
    return stopwatch.read(), caught


def _conclude(args: argparse.Namespace, fitted: _Fitted) -> int:
    """Save the model, report on it, and return the exit status."""
    import numpy as np

    from torchpdhg.io._models import save_model

    model, samples = fitted.model.set_params(verbose=False, device=None), fitted.samples
    if samples.features is not None:
        model.feature_names_in_ = np.array(samples.features, object)
        model.target_name_ = samples.target
    save_model(args.output, model, index_base=samples.index_base)
    for warning in fitted.warnings:
        warn(args.data, warning.message)
    if not model.coef_.any():
        warn(args.data, "every coefficient is zero; lower --alpha")
    short = any(issubclass(each.category, ConvergenceWarning) for each in fitted.warnings)
    _report(args, fitted, converged=not short if model.tol > 0 else bool(model.dual_gap_ <= 0))
    return STOPPED_SHORT if short else DONE


def _check_labels(args: argparse.Namespace, y: Any) -> None:
    fractional = args.model in _CLASSIFIERS and y.dtype.kind == "f" and (y % 1).any()
    if fractional and len(set(y.tolist())) > 2:
        raise ValueError(f"the labels of {args.data} are not classes; choose another --model")


def _check_model_flags(args: argparse.Namespace) -> None:
    if args.text_labels and args.model not in _CLASSIFIERS:
        raise UsageError(f"--text-labels belongs to a classifier, and {args.model} needs numbers")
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
