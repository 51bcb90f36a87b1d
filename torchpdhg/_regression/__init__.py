"""The regression application: a loss of Xw + b, row by row, plus a penalty on w."""

from torchpdhg._regression import objectives
from torchpdhg._regression.design import Design
from torchpdhg._regression.fit import Fit, Fitter
from torchpdhg._regression.inputs import (
    check_flag,
    host_matrix,
    make_design,
    matrix_design,
    sample_weights,
)
from torchpdhg._regression.problem import Regression
from torchpdhg._regression.task import RegressionTask

__all__ = [
    "Design",
    "Fit",
    "Fitter",
    "Regression",
    "RegressionTask",
    "check_flag",
    "host_matrix",
    "make_design",
    "matrix_design",
    "objectives",
    "sample_weights",
]
