"""Linear models: a loss of Xw + b, row by row, plus a penalty on w."""

from torchpdhg.problems._regression._builders import (
    elastic_net,
    lasso,
    quantile_regression,
    ridge,
    sparse_svm,
)

__all__ = ["elastic_net", "lasso", "quantile_regression", "ridge", "sparse_svm"]
