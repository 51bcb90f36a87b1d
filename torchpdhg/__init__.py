"""Certified, tuning-free primal-dual solvers for imaging and sparse regression.

Names load on first use, so importing the package does not wait for torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchpdhg._errors import ConvergenceWarning

if TYPE_CHECKING:
    from torchpdhg import functions, imaging, io, operators, problems
    from torchpdhg._saddle.problem import Problem
    from torchpdhg._saddle.smoothed_gap import smoothed_gap
    from torchpdhg.imaging import denoise
    from torchpdhg.solver import History, Result, Status, solve

__version__ = "0.1.0"
__all__ = [
    "ConvergenceWarning",
    "History",
    "Problem",
    "Result",
    "Status",
    "denoise",
    "functions",
    "imaging",
    "io",
    "operators",
    "problems",
    "smoothed_gap",
    "solve",
]

# Every other name in `__all__` is a sub-package.
_HOMES = {
    "History": "solver",
    "Problem": "_saddle.problem",
    "Result": "solver",
    "Status": "solver",
    "denoise": "imaging",
    "smoothed_gap": "_saddle.smoothed_gap",
    "solve": "solver",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = import_module(f"{__name__}.{_HOMES.get(name, name)}")
    return getattr(module, name) if name in _HOMES else module


def __dir__() -> list[str]:
    return list(__all__)
