"""scikit-learn estimators for large sparse data, each of which proves how close it came."""

from torchpdhg.linear_model._base import RegularizationPath
from torchpdhg.linear_model._cross_validated import ElasticNetCV, LassoCV
from torchpdhg.linear_model._group_lasso import GroupLasso
from torchpdhg.linear_model._logistic import LogisticRegression
from torchpdhg.linear_model._regressors import ElasticNet, Lasso, QuantileRegressor, Ridge
from torchpdhg.linear_model._svc import SparseSVC

__all__ = [
    "ElasticNet",
    "ElasticNetCV",
    "GroupLasso",
    "Lasso",
    "LassoCV",
    "LogisticRegression",
    "QuantileRegressor",
    "RegularizationPath",
    "Ridge",
    "SparseSVC",
]
