"""Certified, tuning-free primal-dual solvers for imaging and sparse regression."""

from torchpdhg._errors import ConvergenceWarning

__version__ = "0.1.0"
__all__ = ["ConvergenceWarning"]
