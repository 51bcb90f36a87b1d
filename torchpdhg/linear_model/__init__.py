"""scikit-learn estimators for large sparse data, each of which proves how close it came."""

from torchpdhg.linear_model._base import RegularizationPath
from torchpdhg.linear_model._regressors import ElasticNet, Lasso, QuantileRegressor, Ridge
from torchpdhg.linear_model._svc import SparseSVC

__all__ = ["ElasticNet", "Lasso", "QuantileRegressor", "RegularizationPath", "Ridge", "SparseSVC"]
