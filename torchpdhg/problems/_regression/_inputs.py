"""Checks the data of a linear model, and puts it in the form that the solver needs."""

import math
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchpdhg._checks import resolve_device
from torchpdhg._tensors import as_parameter, as_real_tensor, computable, to_host
from torchpdhg.operators import LinearOperator, Matrix
from torchpdhg.operators._base import placement
from torchpdhg.operators._matrix import to_scipy
from torchpdhg.problems._regression._design import Design, OperatorDesign
from torchpdhg.problems._regression._tables import DenseDesign, SparseDesign


def make_design(X: Any, sample_weight: Any, intercept: bool, device: Any) -> Design:
    """Wrap a matrix of any kind, or a `LinearOperator`, on `device` or else where it is."""
    if type(X) is Matrix:
        X = X.matrix
    if isinstance(X, LinearOperator):
        place = resolve_device(device, placement(X.tensors())[1] or torch.device("cpu"))
        weights = sample_weights(sample_weight, math.prod(X.out_shape))
        return OperatorDesign(X, weights, intercept, place)

    place = resolve_device(device, X.device if isinstance(X, Tensor) else torch.device("cpu"))
    X = host_matrix(X) if place.type == "cpu" or not _is_dense_tensor(X) else X.detach()
    if len(X.shape) != 2 or 0 in X.shape:
        raise ValueError(f"X needs a row per sample and a column per feature, not shape {X.shape}")
    kind = SparseDesign if sparse.issparse(X) else DenseDesign
    weights = sample_weights(sample_weight, X.shape[0])
    with np.errstate(invalid="ignore", over="ignore"):
        design = kind(_canonical(X) if kind is SparseDesign else X, weights, intercept, place)
    # A NaN or an infinite entry reaches its column's sum, so the entries need no pass of their own.
    if not np.isfinite(to_host(design.spreads)).all():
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


def per_row(values: Any, name: str, rows: int) -> np.ndarray:
    """Check one finite number for each row of X, and return them on the host in float64."""
    tensor = as_real_tensor(values, name)
    if tensor.numel() != rows:
        raise ValueError(f"X has {rows} rows, but {name} has shape {tuple(tensor.shape)}")
    as_parameter(tensor, name)
    array = computable(tensor.float() if tensor.dtype == torch.bfloat16 else tensor)
    return to_host(array).astype(float).reshape(rows)


def per_column(values: Any, name: str, design: Design) -> Any:
    """Check a penalty's weight, one or one for each feature. The intercept gets zero."""
    weight, features = as_parameter(values, name, nonnegative=True), len(design.means)
    if isinstance(weight, Tensor) and weight.numel() not in (1, features):
        raise ValueError(f"X has {features} columns, but {name} has {weight.numel()} values")
    weights = np.zeros(len(design.spreads))
    weights[:features] = (
        to_host(computable(weight)).ravel() if isinstance(weight, Tensor) else weight
    )
    return design.vector(weights)


def sample_weights(sample_weight: Any, rows: int) -> np.ndarray:
    weight = as_parameter(
        1.0 if sample_weight is None else sample_weight, "sample_weight", nonnegative=True
    )
    if isinstance(weight, Tensor) and weight.ndim:
        weights = per_row(weight, "sample_weight", rows)
    else:
        weights = np.full(rows, float(weight))
    if not weights.any():
        raise ValueError("every sample weight is zero; give at least one a positive weight")
    return weights


def _is_dense_tensor(X: Any) -> bool:
    return isinstance(X, Tensor) and X.layout == torch.strided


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
