"""The regression application: a loss of Xw + b, row by row, plus a penalty on w."""

from torchpdhg._regression import objectives
from torchpdhg._regression.design import Design
from torchpdhg._regression.fit import Fit, fit_task
from torchpdhg._regression.inputs import check_flag, host_matrix, make_design, sample_weights
from torchpdhg._regression.problem import Regression
from torchpdhg._regression.row_design import RowDesign

__all__ = [
    "Design",
    "Fit",
    "Regression",
    "RowDesign",
    "check_flag",
    "fit_task",
    "host_matrix",
    "make_design",
    "objectives",
    "sample_weights",
]
