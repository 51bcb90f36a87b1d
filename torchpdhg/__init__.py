"""Certified, tuning-free primal-dual solvers for imaging and sparse regression.

Names load on first use, so importing the package does not wait for torch.
"""

from typing import TYPE_CHECKING

from torchpdhg._errors import ConvergenceWarning
from torchpdhg._lazy import lazy_members

if TYPE_CHECKING:
    from torchpdhg import distributed as distributed
    from torchpdhg import functions as functions
    from torchpdhg import imaging as imaging
    from torchpdhg import io as io
    from torchpdhg import linear_model as linear_model
    from torchpdhg import lp as lp
    from torchpdhg import nn as nn
    from torchpdhg import operators as operators
    from torchpdhg import problems as problems
    from torchpdhg import regularizers as regularizers
    from torchpdhg import theory as theory
    from torchpdhg import transforms as transforms
    from torchpdhg._core.problem import Problem
    from torchpdhg._core.smoothed_gap import smoothed_gap
    from torchpdhg._solve import solve
    from torchpdhg._solver.result import History, Result, Status
    from torchpdhg.imaging import denoise, restore
    from torchpdhg.lp import linprog

__version__ = "0.1.0"
__all__ = [
    "ConvergenceWarning",
    "History",
    "Problem",
    "Result",
    "Status",
    "denoise",
    "linprog",
    "restore",
    "smoothed_gap",
    "solve",
]

_HOMES = {
    "History": "_solver.result",
    "Problem": "_core.problem",
    "Result": "_solver.result",
    "Status": "_solver.result",
    "denoise": "imaging",
    "distributed": "",
    "functions": "",
    "imaging": "",
    "io": "",
    "linear_model": "",
    "linprog": "lp",
    "lp": "",
    "nn": "",
    "operators": "",
    "problems": "",
    "regularizers": "",
    "restore": "imaging",
    "smoothed_gap": "_core.smoothed_gap",
    "solve": "_solve",
    "theory": "",
    "transforms": "",
}
__getattr__ = lazy_members(__name__, _HOMES)


def __dir__() -> list[str]:
    return sorted({*__all__, *_HOMES})
