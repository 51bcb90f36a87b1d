"""Fit a sparse linear model to a table or a LIBSVM file, to a proven gap, and save it."""

import argparse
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
    check_plot_format,
)
from torchpdhg.cli._console import DONE, STOPPED_SHORT, UsageError, note, show, show_json, warn
from torchpdhg.cli._data import add_data, data_files
from torchpdhg.cli._estimator import (
    CLASSIFIERS,
    add_model,
    alpha_of,
    check_model_flags,
    estimator,
    set_alpha,
)
from torchpdhg.cli._samples import Samples, gathered, read_samples
from torchpdhg.cli._scores import in_words, scores
from torchpdhg.cli._startup import importing
from torchpdhg.cli._torchrun import add_rank_timeout, joined, launched, own_device, worst_status

if TYPE_CHECKING:
    from torchpdhg._ranks import Ranks
    from torchpdhg.cli._search import Curve

SUMMARY = "fit a linear model to a table or a LIBSVM file"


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
    add_model(parser)
    solver = add_solver_arguments(
        parser,
        tol=None,
        tol_help="the relative gap to reach (default: 1e-4 for svm and quantile, else 1e-6)",
    )
    add_checkpoint(solver)
    add_rank_timeout(solver)
    add_report_arguments(parser).add_argument(
        "--plot",
        type=Path,
        metavar="FILE",
        help="draw the coefficients against alpha, and with --cv the validation curve",
    )


def run(args: argparse.Namespace) -> int:
    check_model_flags(args)
    _check_files(args)
    classes = args.model in CLASSIFIERS
    if args.checkpoint is None and not launched():
        # The data come first, so that a bad file is refused before torch is loaded.
        samples = read_samples(args, classes)
        with importing():
            from torchpdhg._ranks import Ranks

        return _fit(args, samples, Ranks(), lambda model, *rows: model.fit(*rows))

    with importing():
        from torchpdhg.distributed import fit

    with joined(own_device(args.device), args.rank_timeout) as ranks:
        samples = read_samples(args, classes, ranks)
        return _fit(args, samples, ranks, partial(fit, checkpoint=args.checkpoint))


def _check_files(args: argparse.Namespace) -> None:
    for source in data_files(args):
        check_checkpoint(args.checkpoint, source, args.output)
    check_output(args.output, *data_files(args))
    if args.plot is not None:
        check_plot_format(args.plot)
        if args.plot.resolve() in [
            path.resolve() for path in (args.output, args.checkpoint) if path
        ]:
            raise UsageError("--plot needs a file of its own, not the model or the checkpoint")
        check_output(args.plot, *data_files(args), flag="--plot")


class _Fitted(NamedTuple):
    model: Any
    samples: Samples
    predicted: Any
    labels: Any
    curve: "Curve | None"
    timing: Timing
    warnings: list[warnings.WarningMessage]


def _fit(
    args: argparse.Namespace, samples: Samples, ranks: "Ranks", fit: Callable[..., Any]
) -> int:
    labels = gathered(samples.y, ranks)
    _check_labels(args, labels)
    model, curve = estimator(args, samples), None
    if args.cv or args.plot:
        from torchpdhg.cli._search import Search

        search = Search(model, samples, labels, ranks)
    stopwatch = Stopwatch()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        if args.cv:
            curve = search.validate(args)
            set_alpha(model, float(curve.alphas[curve.best]))
        fit(model, samples.X, samples.y, samples.weights)
    timing = stopwatch.read()
    predicted = gathered(model.predict(samples.X) if len(samples.y) else samples.y, ranks)
    fitted = _Fitted(model, samples, predicted, labels, curve, timing, caught)
    with ranks.together():
        status = _conclude(args, fitted) if ranks.index == 0 else DONE
    if args.plot:  # It comes last, so that the model is safe whatever happens here.
        alphas = search.alphas(args, around=alpha_of(model)) if curve is None else curve.alphas
        path = search.path(alphas)
        with ranks.together():
            if ranks.index == 0:
                from torchpdhg.cli._path_plot import draw  # Matplotlib is slow to import.

                draw(args.plot, model, samples, alphas, path, curve)
    return worst_status(status, ranks)


def _check_labels(args: argparse.Namespace, y: Any) -> None:
    fractional = args.model in CLASSIFIERS and y.dtype.kind == "f" and (y % 1).any()
    if fractional and len(set(y.tolist())) > 2:
        raise ValueError(f"the labels of {args.data} are not classes; choose another --model")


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
        advice = "no alpha did better in the validation" if args.cv else "lower --alpha"
        warn(args.data, f"every coefficient is zero; {'raise --C' if args.C else advice}")
    if fitted.curve is not None and fitted.curve.is_falling:
        note("the smallest alpha did best; pass smaller --alphas to look further", args)
    short = any(issubclass(each.category, ConvergenceWarning) for each in fitted.warnings)
    _report(args, fitted, converged=not short if model.tol > 0 else bool(model.dual_gap_ <= 0))
    return STOPPED_SHORT if short else DONE


def _report(args: argparse.Namespace, fitted: _Fitted, converged: bool) -> None:
    import numpy as np

    model, timing, curve = fitted.model, fitted.timing, fitted.curve
    measures = scores(model, fitted.predicted, fitted.labels)
    nonzeros, iterations = int((model.coef_ != 0).sum()), int(np.max(model.n_iter_))
    validation, chosen = {}, ""
    if curve is not None:
        errors = curve.errors.mean(1).tolist()
        validation = dict(folds=args.cv, alphas=curve.alphas.tolist(), validation_errors=errors)
        chosen = f"alpha {alpha_of(model):.6g}, validation error {min(errors):.6g}, "
    if args.json:
        record = dict(
            input=str(args.data),
            output=str(args.output),
            model=args.model,
            samples=len(fitted.labels),
            features=model.n_features_in_,
            nonzeros=nonzeros,
            alpha=alpha_of(model),
            objective=model.objective_,
            gap=model.dual_gap_,
            iterations=iterations,
            converged=converged,
            **timing._asdict(),
        )
        show_json(record | measures | validation)
    elif not args.quiet:
        show(
            f"{args.output}: {chosen}objective {model.objective_:.8g}, gap {model.dual_gap_:.2e}, "
            f"{iterations} iterations, {timing.in_words()}, {nonzeros} of {model.coef_.size} "
            f"coefficients nonzero, training {in_words(measures)}"
        )
