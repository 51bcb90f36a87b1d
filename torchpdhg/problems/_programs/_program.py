"""A program as a `Problem`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchpdhg._saddle.problem import Problem
from torchpdhg._tensors import NUMPY_DTYPES, widest_dtype
from torchpdhg.functions import Box, Linear
from torchpdhg.functions._quadratic import Quadratic
from torchpdhg.operators._matrix import Matrix, csr_tensor
from torchpdhg.problems._programs._model import Model
from torchpdhg.problems._programs._structure import ProgramStructure

_DENSE_SHARE = 0.5


class Program(Problem):
    """A linear or quadratic program: f = ⟨c, ·⟩ + Box, f2 = ½xᵀQx, and g is the rows' Box.

    Attributes:
        column_names: The names of the entries of x, if the program came from a file.
        row_names: Those of the entries of y.
        model: Its data on the host, for other modules of the package.
    """

    def __init__(self, model: Model, device: torch.device) -> None:
        dtype = widest_dtype(device)
        c, lower, upper, row_lower, row_upper = (
            torch.tensor(vector, dtype=dtype, device=device)
            for vector in (model.c, model.lower, model.upper, model.row_lower, model.row_upper)
        )
        super().__init__(
            Linear(c) + Box(lower, upper),
            Box(row_lower, row_upper),
            _operator(model.A, device),
            f2=None if model.Q is None else Quadratic(_operator(model.Q, device)),
        )
        self.column_names: Sequence[str] = model.column_names
        self.row_names: Sequence[str] = model.row_names
        self.model = model
        self._structure = ProgramStructure

    def without_objective(self) -> "Program":
        """Return the program of finding any feasible point."""
        model = replace(self.model, c=np.zeros_like(self.model.c), Q=None, constant=0.0)
        return Program(model, self.device)


def _operator(matrix: Any, device: torch.device) -> Matrix:
    matrix = matrix.astype(NUMPY_DTYPES[widest_dtype(device)], copy=False)
    dense = matrix.nnz >= _DENSE_SHARE * matrix.shape[0] * matrix.shape[1]
    return Matrix((torch.from_numpy(matrix.toarray()) if dense else csr_tensor(matrix)).to(device))
