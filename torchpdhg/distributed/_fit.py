"""Fitting a linear model whose rows are shared out among ranks."""

import json
import os
import zlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch
from scipy import sparse
from sklearn.utils.validation import validate_data

from torchpdhg._checks import resolve_device
from torchpdhg._core.state import Point
from torchpdhg._ranks import Ranks
from torchpdhg._regression import Design, Fit, Fitter, sample_weights
from torchpdhg._regression.arrays import host_vector
from torchpdhg._regression.record import Report
from torchpdhg._solver.loop import Checkpoint
from torchpdhg._solver.options import Options
from torchpdhg._solver.progress import progress_bar
from torchpdhg._tensors import Shape, as_tensor, to_host
from torchpdhg.distributed._resumable import CheckpointFile, Saver, agree, load
from torchpdhg.linear_model._base import LinearModel
from torchpdhg.linear_model._classifier import Classifier
from torchpdhg.linear_model._data import FORMATS, Data, on_host

Estimator = TypeVar("Estimator", bound=LinearModel)
# A rerun may change these, which leave the solution as it is.
_FREE_PARAMETERS = {
    *("device", "verbose", "max_iter", "warm_start", "n_jobs", "copy_X", "precompute"),
    *("random_state", "selection", "solver", "solver_options"),
}
_OFF = {"positive": False, "penalty_factor": None}


def fit(
    estimator: Estimator,
    X: Any,
    y: Any,
    sample_weight: Any = None,
    *,
    group: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Estimator:
    """Fit an estimator of `torchpdhg.linear_model` to the rows of all ranks together.

    The method is that of the estimator itself, and an iteration takes one all-reduce, of Aᵀy. Every
    rank ends with the same fitted estimator, and its gap is that of the whole problem.

    Args:
        estimator: With the same parameters on every rank.
        X: This rank's rows, of which there may be none, with the columns of all ranks.
        y: Their targets or labels.
        sample_weight: Their weights.
        group: A `torch.distributed` process group. By default the default group, or this process
            alone if there is none.
        checkpoint: A file to save the state to as the solve goes on, and to resume from on as many
            ranks. Several classes or targets each get a file, whose name ends in their number.

    Returns:
        The estimator.

    Warns:
        ConvergenceWarning: The fit stopped before it had proven the estimator's `tol`.

    Example:
        >>> from torchpdhg.linear_model import Lasso
        >>> fit(Lasso(alpha=0.5), [[0, 1], [1, 0], [2, 1], [3, 0]], [0, 2, 4, 6]).coef_.round(2)
        array([1.6, 0. ])
    """
    ranks = Ranks.of(group)
    with ranks.together():
        if not isinstance(estimator, LinearModel):
            raise TypeError(f"{type(estimator).__name__} is not from torchpdhg.linear_model")
        estimator.check_parameters()
        device = resolve_device(estimator.device or getattr(X, "device", None), torch.device("cpu"))
        X, y, weights = _own_rows(estimator, on_host(X), on_host(y), on_host(sample_weight))
    identity = _identity(estimator)
    agree(
        ranks,
        {**identity, "columns": X.shape[1], "targets": y.shape[1:], "max_iter": estimator.max_iter},
    )
    if not ranks.sum([weights.sum()])[0]:
        raise ValueError("no rank has a row with a positive weight; there is nothing to fit")
    if isinstance(estimator, Classifier):
        y, weights = estimator.encode_labels(y, weights, _all_labels(y, ranks), ranks.sum)
    if checkpoint is not None:
        identity["input"] = ranks.concatenate(np.array([_checksum(X, y, weights)])).tolist()
    data = Data.share(X, y, weights, device, ranks)
    counts = ranks.concatenate(np.array([len(data.weights)]))
    rows = int(counts[: ranks.index].sum()), int(counts.sum())

    def solve_one(fitter: Fitter, index: int, alpha: float) -> Fit:
        saved = None
        if checkpoint is not None:
            path = Path(
                checkpoint if data.targets[0].size == 1 else f"{os.fspath(checkpoint)}.{index}"
            )
            saved = CheckpointFile(path, identity, _RowShare(fitter.task.design, *rows))
        options = estimator.options()
        with progress_bar(options, bool(estimator.verbose) and ranks.index == 0) as show:
            return _fit_resumably(fitter, alpha, options, show, saved)

    estimator.fit_prepared(data, solve_one)
    return estimator


def _fit_resumably(
    fitter: Fitter, alpha: float, options: Options, show: Report, checkpoint: CheckpointFile | None
) -> Fit:
    """Start from the checkpoint if there is one, and save the best point after the rounds."""
    ranks, done = fitter.task.design.ranks, 0
    if (state := load(checkpoint, ranks)) is not None:
        done = int(state.iterations[0])
        fitter.start_from(*map(host_vector, state.point))
    saver = Saver(checkpoint, ranks)

    def keep(iterations: int, best: Any, final: bool = False) -> None:
        point, counts = Point(as_tensor(best.x), as_tensor(best.y)), np.array([done + iterations])
        # The file's format wants steps, but each round finds its own.
        saver.offer(Checkpoint(point, counts, np.ones(1), np.ones(1), np.zeros(())), final)

    fitted = fitter.fit(
        alpha, replace(options, max_iter=max(options.max_iter - done, 0)), show, keep
    )
    keep(fitted.iterations, fitted, final=True)
    return fitted._replace(iterations=done + fitted.iterations)


@dataclass(frozen=True)
class _RowShare:
    """This rank's part of a checkpoint: its rows of y and, on one rank, x."""

    design: Design
    first_row: int
    rows: int

    def whole_shapes(self) -> list[Shape]:
        return [self.design.operator.in_shape, (self.design.outputs * self.rows,)]

    def save(self, point: Point, x: np.ndarray, y: np.ndarray) -> None:
        if self.design.ranks.index == 0:
            x[:] = to_host(point.x)
        self._own(y)[:] = to_host(point.y).reshape(self.design.outputs, -1)

    def load(self, x: np.ndarray, y: np.ndarray) -> Point:
        return Point(*(as_tensor(np.array(part).ravel()) for part in (x, self._own(y))))

    def _own(self, y: np.ndarray) -> np.ndarray:
        count = len(self.design.weights) // self.design.outputs
        return y.reshape(-1, self.rows)[:, self.first_row : self.first_row + count]


def _identity(estimator: LinearModel) -> dict[str, Any]:
    """Return, in JSON's types, what the ranks and a checkpoint must agree on.

    An option that is switched off is left out, so a checkpoint from before it existed still fits.
    """
    parameters = {k: v for k, v in estimator.get_params().items() if k not in _FREE_PARAMETERS}
    parameters = {k: v for k, v in parameters.items() if k not in _OFF or v is not _OFF[k]}
    return json.loads(json.dumps({**parameters, "model": type(estimator).__name__}, default=_plain))


def _plain(value: Any) -> Any:
    return value.tolist() if getattr(value, "ndim", 0) else str(value)


def _own_rows(estimator: LinearModel, X: Any, y: Any, weight: Any) -> tuple[Any, Any, np.ndarray]:
    X = validate_data(estimator, X, ensure_min_samples=0, **FORMATS)
    regressor, rows = not isinstance(estimator, Classifier), X.shape[0]
    y = np.asarray(y, float if regressor else None)
    if y.shape[:1] != (rows,) or y.ndim > 1 + regressor:
        raise ValueError(f"X has {rows} rows, but y has shape {y.shape}")
    if y.dtype.kind == "f" and not np.isfinite(y).all():
        raise ValueError("y holds NaN or infinite values; drop those rows")
    unweighted = weight is not None and np.size(weight) == rows and not np.any(weight)
    return X, y, np.zeros(rows) if unweighted or not rows else sample_weights(weight, rows)


def _all_labels(y: np.ndarray, ranks: Ranks) -> np.ndarray:
    # Two of each, since scikit-learn suspects labels that are all different of being no classes.
    texts = ranks.texts(json.dumps(2 * np.unique(y).tolist()))
    return np.array([label for text in texts for label in json.loads(text)])


def _checksum(X: Any, *vectors: np.ndarray) -> int:
    checksum = 0
    for array in [*((X.indptr, X.indices, X.data) if sparse.issparse(X) else (X,)), *vectors]:
        checksum = zlib.crc32(np.ascontiguousarray(array).ravel().data, checksum)
    return checksum
