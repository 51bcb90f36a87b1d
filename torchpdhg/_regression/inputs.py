"""Checks the data of a linear model, and puts it in the form that the solver needs."""

import math
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchpdhg._checks import resolve_device
from torchpdhg._ranks import Ranks
from torchpdhg._regression.design import ALONE, Design
from torchpdhg._regression.operator_design import OperatorDesign
from torchpdhg._regression.tables import table_design
from torchpdhg._solver.memory import Need
from torchpdhg._tensors import Shape, as_parameter, as_real_tensor, computable, placement, to_host
from torchpdhg.operators import LinearOperator, Matrix
from torchpdhg.operators._matrix import to_scipy


def make_design(X: Any, sample_weight: Any, intercept: bool, device: Any) -> Design:
    """Wrap a matrix of any kind, or a `LinearOperator`, on `device` or else where it is."""
    check_flag("fit_intercept", intercept)
    intercept = bool(intercept)
    if type(X) is Matrix:
        X = X.matrix
    if isinstance(X, LinearOperator):
        place = resolve_device(device, placement(X.tensors())[1] or torch.device("cpu"))
        weights = sample_weights(sample_weight, math.prod(X.out_shape), X.out_shape)
        return OperatorDesign(X, weights, intercept, place)

    place = resolve_device(device, X.device if isinstance(X, Tensor) else torch.device("cpu"))
    X = host_matrix(X)
    if len(X.shape) != 2 or 0 in X.shape:
        raise ValueError(f"X needs a row per sample and a column per feature, not shape {X.shape}")
    return matrix_design(X, sample_weights(sample_weight, X.shape[0]), intercept, place)


def matrix_design(
    X: Any, weights: np.ndarray, intercept: bool, device: torch.device, ranks: Ranks = ALONE
) -> Design:
    """Wrap an array or a SciPy matrix that holds this rank's rows."""
    with np.errstate(invalid="ignore", over="ignore"), Need(device, X.size * X.dtype.itemsize):
        X = _canonical(X) if sparse.issparse(X) else X
        design = table_design(X, weights, intercept, device, ranks)
    # A NaN or an infinite entry reaches its column's sum, so the entries need no pass of their own.
    if not np.isfinite(design.squared_norms).all():
        raise ValueError("X holds NaN, infinite or huge (over 1e150) values; impute or drop them")
    return design


def host_matrix(X: Any) -> Any:
    """Return a SciPy matrix for sparse data, and else a NumPy array."""
    if isinstance(X, Tensor) and X.layout != torch.strided:
        return to_scipy(X)
    if hasattr(X, "columns") and hasattr(X, "sparse"):  # a data frame whose columns are all sparse
        return X.sparse.to_coo()
    if sparse.issparse(X):
        return X
    if hasattr(X, "columns") and hasattr(X, "to_numpy"):
        X = X.to_numpy().astype(float, copy=False)
    values = as_real_tensor(X, "X")
    return to_host(computable(values.float() if values.dtype == torch.bfloat16 else values))


def check_flag(name: str, value: object) -> None:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")


def as_vector(values: Any, name: str, size: int, of: str, shape: Shape = ()) -> np.ndarray:
    """Check one finite number for each of X's `size` rows or columns, and return them in float64.

    They may come with several axes only if those are the `shape` that an operator gives them.
    """
    tensor = as_real_tensor(values, name)
    axes = [length for length in tensor.shape if length != 1]
    if tensor.numel() != size or (len(axes) > 1 and axes != [n for n in shape if n != 1]):
        raise ValueError(
            f"X has {size} {of}, but {name} has shape {tuple(tensor.shape)}; give one for each"
        )
    as_parameter(tensor, name)
    return host_matrix(tensor).astype(float).reshape(size)


def per_row(y: Any, design: Design) -> np.ndarray:
    """Check the targets, and return them on the host."""
    return as_vector(y, "y", len(design.weights), "rows", design.sample_shape)


def per_column(alpha: Any, design: Design) -> np.ndarray:
    """Check a penalty's weight, one or one for each feature. The intercept gets zero."""
    weight = as_parameter(alpha, "alpha", nonnegative=True)
    if isinstance(weight, Tensor) and weight.numel() != 1:
        shape = design.feature_shape
        return design.by_column(as_vector(weight, "alpha", design.width, "columns", shape))
    return design.by_column(float(weight.detach() if isinstance(weight, Tensor) else weight))


def sample_weights(sample_weight: Any, rows: int, shape: Shape = ()) -> np.ndarray:
    """Check one weight for all rows or one for each. None stands for one."""
    weight = as_parameter(
        1.0 if sample_weight is None else sample_weight, "sample_weight", nonnegative=True
    )
    if isinstance(weight, Tensor) and weight.ndim:
        weights = as_vector(weight, "sample_weight", rows, "rows", shape)
    else:
        weights = np.full(rows, float(weight))
    if not weights.any():
        raise ValueError("every sample weight is zero; give at least one a positive weight")
    return weights


def _canonical(X: Any) -> Any:
    """Return CSR or CSC with floating entries, none of them twice, and narrow indices."""
    if X.dtype.kind not in "biuf":
        raise TypeError(f"X must hold real numbers, not {X.dtype}")
    X = X if X.format in ("csr", "csc") else X.tocsr()
    index = np.int32 if max(X.nnz, *X.shape) < 2**31 - 1 else np.int64
    entries = X.data if X.dtype in (np.float32, np.float64) else X.data.astype(float)
    parts = entries, X.indices.astype(index, copy=False), X.indptr.astype(index, copy=False)
    kind = sparse.csr_array if X.format == "csr" else sparse.csc_array
    X = kind(tuple(np.require(part, requirements=["C", "W"]) for part in parts), shape=X.shape)
    if not X.has_canonical_format:
        X = X.copy()
        X.sum_duplicates()
    return X
