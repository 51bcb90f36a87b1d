"""Draws a model's coefficients against alpha, and its validation curve."""

import warnings
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from torchpdhg.cli._console import escaped, warn
from torchpdhg.cli._estimator import alpha_of
from torchpdhg.cli._samples import Samples
from torchpdhg.cli._scores import written
from torchpdhg.cli._search import Curve
from torchpdhg.io._atomic import atomic_write

_NAMED, _DRAWN = 10, 300  # coefficients with a colour and a name, and all that get a line
_LONGEST_NAME = 40
_LOSSES = {
    "SparseSVC": "hinge loss",
    "LogisticRegression": "log loss",
    "QuantileRegressor": "pinball loss",
}


def draw(
    file: Path, model: Any, samples: Samples, alphas: np.ndarray, path: Any, curve: Curve | None
) -> None:
    """`path` is sparse, with a row for each alpha and a column for each entry of `coef_`."""
    with matplotlib.rc_context({"text.usetex": False, "svg.fonttype": "none"}):
        figure = Figure(figsize=(9, 4.5 if curve is None else 7.5), layout="constrained")
        panels = figure.subplots(1 + (curve is not None), sharex=True, squeeze=False)[:, 0]
        _draw_path(panels[0], model, samples, alphas, path)
        if curve is not None:
            _draw_curve(panels[1], curve, _LOSSES.get(type(model).__name__, "squared error"))
        alpha = alpha_of(model)
        for panel in panels:
            panel.grid(alpha=0.3)
            if alpha:
                panel.axvline(alpha, color="black", linestyle="--", linewidth=1)
        panels[0].set_title(
            f"alpha {alpha:.4g}: {np.count_nonzero(model.coef_)} of {model.coef_.size} "
            "coefficients nonzero"
        )
        panels[-1].set(xscale="log", xlabel="alpha = 1/C" if hasattr(model, "C") else "alpha")
        panels[-1].invert_xaxis()
        _save(figure, file)


def _save(figure: Figure, file: Path) -> None:
    kind = file.suffix[1:].lower()
    with warnings.catch_warnings(record=True) as caught, atomic_write(file) as stream:
        warnings.simplefilter("always", UserWarning)
        figure.savefig(stream, format=kind)
    if kind != "svg" and any("missing from" in str(each.message) for each in caught):
        warn(file, "the font lacks some letters of the names; an .svg file keeps them")


def _draw_path(panel: Any, model: Any, samples: Samples, alphas: np.ndarray, path: Any) -> None:
    peaks = abs(path).max(0).toarray().ravel()
    order = np.lexsort((-peaks, -abs(model.coef_).ravel()))
    order = order[peaks[order] > 0]
    values, marker = path[:, order[:_DRAWN]].toarray(), "." if len(alphas) < 10 else ""
    named = panel.plot(alphas, values[:, :_NAMED], marker=marker) if len(order) else []
    if len(order) > _NAMED:
        panel.plot(alphas, values[:, _NAMED:], color="0.75", linewidth=0.6, zorder=1)
    cut = f" (the largest {_DRAWN})" if len(order) > _DRAWN else ""
    panel.set_ylabel(f"coefficients{cut}")
    if named:
        # Matplotlib would hide a label that starts with _, and read one with $ as a formula.
        legend = panel.legend(named, ["x"] * len(named), loc="upper left", bbox_to_anchor=(1, 1))
        for text, entry in zip(legend.get_texts(), order, strict=False):
            output, feature = divmod(entry, model.n_features_in_)
            name = _short(samples.name(feature))
            if model.coef_.size > model.n_features_in_:
                name += f" ({_short(written(model.classes_.tolist()[output]))})"
            text.set(text=name, parse_math=False)


def _draw_curve(panel: Any, curve: Curve, loss: str) -> None:
    mean, folds = curve.errors.mean(1), curve.errors.shape[1]
    error = curve.errors.std(1, ddof=1) / folds**0.5
    panel.plot(curve.alphas, mean, marker=".", label=f"mean of {folds} folds")
    panel.fill_between(curve.alphas, mean - error, mean + error, alpha=0.2, label="standard error")
    if 0 < 20 * mean.min() < mean.max():
        panel.set_yscale("log", nonpositive="mask")
    panel.set_ylabel(f"{loss} on held-out samples")
    panel.legend(loc="upper left", bbox_to_anchor=(1, 1))


def _short(name: str) -> str:
    name = escaped(name)
    return name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…"
