"""An estimator's input, once it has been checked."""

from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchpdhg._checks import resolve_device
from torchpdhg._ranks import Ranks
from torchpdhg._regression import Design, host_matrix, matrix_design, sample_weights

FORMATS: dict[str, Any] = {"accept_sparse": ["csr", "csc"], "dtype": [np.float64, np.float32]}
_FEW_ENTRIES = 4  # per column; with more, too few columns are empty to repay the search


class Data(NamedTuple):
    """This rank's rows, which the fits of all targets and all alphas share."""

    X: Any
    targets: np.ndarray
    weights: np.ndarray
    columns: np.ndarray | slice  # of the user's X, that are kept
    device: torch.device
    ranks: Ranks

    @classmethod
    def of(cls, X: Any, targets: np.ndarray, sample_weight: Any, device: Any) -> "Data":
        """Hold all rows in this process."""
        weights, (X, columns) = sample_weights(sample_weight, len(targets)), _used_columns(X)
        place = resolve_device(device, torch.device("cpu"))
        return cls(X, targets, weights, columns, place, Ranks())

    @classmethod
    def share(
        cls, X: Any, targets: np.ndarray, weights: np.ndarray, device: Any, ranks: Ranks
    ) -> "Data":
        """Hold one rank's rows. If it has none, a row of no weight stands in."""
        if not len(weights):
            X, weights = np.zeros((1, X.shape[1])), np.zeros(1)
            targets = np.ones((1, *targets.shape[1:]), targets.dtype)
        place = resolve_device(device, torch.device("cpu"))
        return cls(X, targets, weights, slice(None), place, ranks)

    def design(self, intercept: bool) -> Design:
        return matrix_design(self.X, self.weights, intercept, self.device, self.ranks)


def _used_columns(X: Any) -> tuple[Any, np.ndarray | slice]:
    """Leave out the columns that store nothing if they are most, as with hashed features."""
    if sparse.issparse(X) and 0 < X.nnz < _FEW_ENTRIES * X.shape[1]:
        used = np.unique(X.indices) if X.format == "csr" else np.flatnonzero(np.diff(X.indptr))
        if 2 * len(used) < X.shape[1]:
            return X[:, used], used
    return X, slice(None)


def on_host(values: Any) -> Any:
    """Turn a tensor into an array or a SciPy matrix, and leave anything else to scikit-learn."""
    return host_matrix(values) if isinstance(values, Tensor) else values
