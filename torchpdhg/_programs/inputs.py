"""Programs from SciPy's arguments."""

from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchpdhg._checks import resolve_device
from torchpdhg._programs.data import ProgramData, with_infinities
from torchpdhg._tensors import as_parameter, as_real_tensor, placement, tensors_among
from torchpdhg.operators._matrix import to_scipy


def read_program(c: Any, A_ub: Any, b_ub: Any, A_eq: Any, b_eq: Any, bounds: Any) -> ProgramData:
    c = _vector(c, "c")
    if not len(c):
        raise ValueError("c is empty; give one cost for each variable")
    as_parameter(c, "c")
    A_ub, b_ub = _rows(A_ub, b_ub, "ub", len(c))
    A_eq, b_eq = _rows(A_eq, b_eq, "eq", len(c))
    as_parameter(b_ub[b_ub != np.inf], "b_ub")
    as_parameter(b_eq, "b_eq")
    lower, upper = _bounds(bounds, len(c))
    return ProgramData(
        c=c,
        A=sparse.vstack([A_ub, A_eq], format="csr"),
        row_lower=np.concatenate([np.full(len(b_ub), -np.inf), b_eq]),
        row_upper=np.concatenate([np.where(b_ub > 0, with_infinities(b_ub), b_ub), b_eq]),
        lower=lower,
        upper=upper,
    )


def device_of(device: torch.device | str | None, *arguments: Any) -> torch.device:
    return resolve_device(device, placement(tensors_among(arguments))[1] or torch.device("cpu"))


def _rows(A: Any, b: Any, suffix: str, columns: int) -> tuple[Any, np.ndarray]:
    matrix = read_matrix([] if A is None else A, f"A_{suffix}", columns)
    sides = _vector([] if b is None else b, f"b_{suffix}")
    if matrix.shape[0] != len(sides):
        raise ValueError(
            f"A_{suffix} has {matrix.shape[0]} rows, but b_{suffix} has {len(sides)} entries; "
            "give one for each row"
        )
    return matrix, sides


def read_matrix(values: Any, name: str, columns: int) -> Any:
    """Return a CSR copy in float64, without repeated or zero entries."""
    if isinstance(values, Tensor) and values.layout != torch.strided:
        values = to_scipy(as_real_tensor(values, name))
    if sparse.issparse(values):
        as_real_tensor(np.empty(0, values.dtype), name)
    elif (values := _array(values, name)).size == 0:
        values = values.reshape(0, columns)
    if values.ndim != 2 or values.shape[1] != columns:
        raise ValueError(
            f"{name} must be a matrix with a column for each of the {columns} entries of c, but "
            f"has shape {values.shape}"
        )
    matrix = sparse.csr_array(values.astype(float))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    as_parameter(matrix.data, name)
    return matrix


def _vector(values: Any, name: str) -> np.ndarray:
    array = _array(values, name)
    if array.squeeze().ndim > 1:
        raise ValueError(f"{name} must be a vector, but has shape {array.shape}")
    return array.flatten()


def _bounds(bounds: Any, size: int) -> np.ndarray:
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        bounds = np.column_stack(np.broadcast_arrays(bounds.lb, bounds.ub))
    pairs = _array([] if bounds is None else bounds, "bounds")
    if pairs.size == 0:
        pairs = np.array([0, np.inf])
    if pairs.shape not in ((2,), (1, 2), (2, 1), (size, 2)):
        raise ValueError(
            f"bounds must be one (lower, upper) pair or {size} of them, but has shape {pairs.shape}"
        )
    pairs = np.broadcast_to(pairs.reshape(-1, 2), (size, 2))
    return with_infinities(np.where(np.isnan(pairs), (-np.inf, np.inf), pairs)).T.copy()


def _array(values: Any, name: str) -> np.ndarray:
    """Convert to float64 on the host; None becomes NaN."""
    if isinstance(values, Tensor):
        return as_real_tensor(values, name).detach().to_dense().cpu().double().numpy()
    try:
        array = values.toarray() if sparse.issparse(values) else np.asarray(values)
        if array.dtype == object:
            array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold numbers, in rows of one length") from error
    return as_real_tensor(array, name).double().numpy()
