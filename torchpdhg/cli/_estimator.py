"""The flags of `fit` that describe the model, and the estimator that they stand for."""

import argparse
import math
from typing import Any

from torchpdhg.cli._arguments import count, non_negative, positive
from torchpdhg.cli._console import UsageError, shows_progress
from torchpdhg.cli._samples import Samples
from torchpdhg.cli._startup import importing
from torchpdhg.cli._torchrun import own_device

_MODELS = {
    "svm": "SparseSVC",
    "logistic": "LogisticRegression",
    "lasso": "Lasso",
    "elastic-net": "ElasticNet",
    "group-lasso": "GroupLasso",
    "ridge": "Ridge",
    "quantile": "QuantileRegressor",
}
CLASSIFIERS = ("svm", "logistic")
# The flags that only some models take.
_OWNERS = {
    "C": ("logistic",),
    "l1_ratio": ("elastic-net", "logistic"),
    "quantile": ("quantile",),
    "positive": ("lasso", "elastic-net", "ridge"),
    "group": ("group-lasso",),
    "group_size": ("group-lasso",),
    "text_labels": CLASSIFIERS,
}
_FOLDS = 5


def add_model(parser: argparse.ArgumentParser) -> None:
    model = parser.add_argument_group("model")
    model.add_argument(
        "--model", choices=list(_MODELS), default="svm", help="what to fit (default: svm)"
    )
    weight = model.add_mutually_exclusive_group()
    weight.add_argument(
        "--alpha", type=non_negative, default=1.0, help="the weight of the penalty (default: 1)"
    )
    weight.add_argument("--C", type=positive, help="for logistic: 1/alpha")
    weight.add_argument(
        "--cv",
        type=_folds,
        nargs="?",
        const=_FOLDS,
        metavar="FOLDS",
        help=f"choose alpha by cross-validation, by default with {_FOLDS} folds",
    )
    model.add_argument(
        "--alphas",
        type=lambda text: [positive(part) for part in text.split(",")],
        metavar="A,B,...",
        help="the values for --cv and --plot (default: a range that suits the data)",
    )
    model.add_argument(
        "--l1-ratio",
        type=non_negative,
        metavar="R",
        help="the l1 share of the penalty, for elastic-net (default: 0.5) and logistic (0)",
    )
    model.add_argument(
        "--quantile", type=non_negative, metavar="Q", help="for quantile (default: 0.5, the median)"
    )
    model.add_argument(
        "--positive",
        action="store_const",
        const=True,
        help="no negative coefficients, for lasso, elastic-net and ridge",
    )
    model.add_argument("--no-intercept", action="store_true", help="fit no intercept")

    penalty = parser.add_argument_group(
        "penalties by feature",
        "COLUMNS is a list such as age,3,7-9,'city_*'. In LIBSVM text the numbers are the indices. "
        "The flags that take it may be repeated.",
    )
    penalty.add_argument(
        "--unpenalized", action="append", metavar="COLUMNS", help="leave these out of the penalty"
    )
    penalty.add_argument(
        "--penalty-factor",
        action="append",
        type=_factor,
        metavar="COLUMNS=F",
        help="multiply their alpha by F",
    )
    groups = penalty.add_mutually_exclusive_group()
    groups.add_argument(
        "--group",
        action="append",
        metavar="COLUMNS",
        help="one group of group-lasso; a feature in no group is a group of its own",
    )
    groups.add_argument(
        "--group-size", type=count, metavar="N", help="or groups of N neighbouring features"
    )


def check_model_flags(args: argparse.Namespace) -> None:
    for name, owners in _OWNERS.items():
        if getattr(args, name) is not None and args.model not in owners:
            flag = name.replace("_", "-")
            raise UsageError(f"--{flag} belongs to --model {' or '.join(owners)}")
    if args.model == "group-lasso" and not (args.group or args.group_size):
        raise UsageError("--model group-lasso needs --group COLUMNS or --group-size N")
    if args.l1_ratio is not None and args.l1_ratio > 1:
        raise UsageError("--l1-ratio must lie from 0 to 1")
    if args.quantile is not None and not 0 < args.quantile < 1:
        raise UsageError("--quantile must lie strictly between 0 and 1")
    if args.alphas and not (args.cv or args.plot):
        raise UsageError("--alphas belongs to --cv or --plot; for one value, pass --alpha")


def estimator(args: argparse.Namespace, samples: Samples) -> Any:
    with importing():
        from torchpdhg import linear_model

    names = ("C", "l1_ratio", "quantile", "positive", "tol", "max_iter")
    given = {name: getattr(args, name) for name in names} | _by_feature(args, samples)
    model = getattr(linear_model, _MODELS[args.model])(
        fit_intercept=not args.no_intercept,
        device=own_device(args.device),
        verbose=shows_progress(args),
        **{name: value for name, value in given.items() if value is not None},
    )
    if args.C is None:
        set_alpha(model, args.alpha)
    return model


def alpha_of(model: Any) -> float:
    return 1 / model.C if hasattr(model, "C") else model.alpha


def set_alpha(model: Any, alpha: float) -> None:
    if hasattr(model, "C"):
        model.C = 1 / alpha if alpha else math.inf
    else:
        model.alpha = alpha


def _by_feature(args: argparse.Namespace, samples: Samples) -> dict[str, Any]:
    """Return the estimator's `penalty_factor` and `groups`."""
    import numpy as np

    settings = [("--penalty-factor", *setting) for setting in args.penalty_factor or ()]
    settings += [("--unpenalized", text, 0.0) for text in args.unpenalized or ()]
    factors = np.ones(len(samples.numbers))
    for flag, text, factor in settings:
        factors[samples.select(text, flag)] = factor
    if args.cv and not factors.any():
        raise UsageError("no feature is penalised, so --cv has nothing to choose")
    if args.model != "group-lasso":
        return dict(penalty_factor=factors if settings else None)

    labels = np.arange(len(factors)) // (args.group_size or 1)
    taken = np.zeros(len(factors), bool)
    for text in args.group or ():
        members = samples.select(text, "--group")
        if again := [member for member in members if taken[member]]:
            raise UsageError(f"--group: {samples.name(again[0])} is in two groups; keep it in one")
        labels[members], taken[members] = members[0], True
    _, first, labels = np.unique(labels, return_index=True, return_inverse=True)
    if len(odd := np.flatnonzero(factors != factors[first][labels])):
        pair = f"{samples.name(first[labels[odd[0]]])} and {samples.name(odd[0])}"
        raise UsageError(f"{pair} are in one group, so give them the same penalty factor")
    return dict(
        groups=args.group_size or labels, penalty_factor=factors[first] if settings else None
    )


def _folds(text: str) -> int:
    if not text.isdecimal() or int(text) < 2:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a number of folds, 2 or more; if it is DATA, put it before --cv"
        )
    return int(text)


def _factor(text: str) -> tuple[str, float]:
    columns, _, factor = text.rpartition("=")
    if not columns:
        raise argparse.ArgumentTypeError(f"{text!r} is not like age=0.5")
    return columns, non_negative(factor)
