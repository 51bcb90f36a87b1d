"""The public builders of linear models. Their objectives are those of the estimators."""

from typing import Any

from torchpdhg._regression import Regression, make_design, objectives


def lasso(
    X: Any,
    y: Any,
    alpha: Any = 1.0,
    *,
    sample_weight: Any = None,
    fit_intercept: bool = False,
    device: Any = None,
) -> Regression:
    """Build min Σ sᵢ(xᵢᵀw + b − yᵢ)² / (2Σsᵢ) + alpha·‖w‖₁.

    Args:
        X: (samples, features): a NumPy array, a tensor of any layout, a SciPy sparse matrix, a
            data frame, or a `LinearOperator`, whose input and output are then flattened.
        y: One target for each sample.
        alpha: The weight of the penalty: one number, or one for each feature.
        sample_weight: sᵢ ≥ 0, one for each sample. By default all are one.
        fit_intercept: Whether there is a b, which is not penalised. Unlike in the estimators it is
            off by default, so that the solution x is w itself.
        device: Where to solve. By default, where X is.

    Returns:
        A `Problem` in float64, with two more methods. `split(x)` turns a solution into w, a flat
        tensor, and b, a float. `join(w, b)` turns them back, to give `solve` its `x0`.

    Example:
        >>> from torchpdhg import solve
        >>> problem = lasso([[1.0, 0.0], [0.0, 1.0]], [3.0, 0.5], alpha=0.5)
        >>> solve(problem, tol=1e-10).x.numpy().round(3)
        array([2., 0.])
    """
    design = make_design(X, sample_weight, fit_intercept, device)
    return Regression(*objectives.elastic_net(design, y, alpha, 1.0))


def elastic_net(
    X: Any,
    y: Any,
    alpha: Any = 1.0,
    *,
    l1_ratio: float = 0.5,
    sample_weight: Any = None,
    fit_intercept: bool = False,
    device: Any = None,
) -> Regression:
    """Build min Σ sᵢ(xᵢᵀw + b − yᵢ)² / (2Σsᵢ) + alpha·(r·‖w‖₁ + ½(1 − r)·‖w‖²).

    r is `l1_ratio`, from 0 to 1. The other arguments and the result are those of `lasso`.

    Example:
        >>> from torchpdhg import solve
        >>> problem = elastic_net([[1.0, 0.0], [0.0, 1.0]], [3.0, 0.5])
        >>> solve(problem, tol=1e-10).x.numpy().round(3)
        array([1., 0.])
    """
    design = make_design(X, sample_weight, fit_intercept, device)
    return Regression(*objectives.elastic_net(design, y, alpha, l1_ratio))


def ridge(
    X: Any,
    y: Any,
    alpha: Any = 1.0,
    *,
    sample_weight: Any = None,
    fit_intercept: bool = False,
    device: Any = None,
) -> Regression:
    """Build min Σ sᵢ(xᵢᵀw + b − yᵢ)² + alpha·‖w‖².

    The arguments and the result are those of `lasso`.

    Example:
        >>> from torchpdhg import solve
        >>> problem = ridge([[1.0, 0.0], [0.0, 1.0]], [3.0, 0.5])
        >>> solve(problem, tol=1e-10).x.numpy().round(3)
        array([1.5 , 0.25])
    """
    return Regression(
        *objectives.ridge(make_design(X, sample_weight, fit_intercept, device), y, alpha)
    )


def sparse_svm(
    X: Any,
    y: Any,
    alpha: Any = 1.0,
    *,
    sample_weight: Any = None,
    fit_intercept: bool = False,
    device: Any = None,
) -> Regression:
    """Build min Σ sᵢ·max(0, 1 − yᵢ(xᵢᵀw + b)) + alpha·‖w‖₁.

    The arguments and the result are those of `lasso`, but y holds −1 and 1.

    Example:
        >>> from torchpdhg import solve
        >>> problem = sparse_svm([[2.0, 0.5], [-2.0, 0.5]], [1, -1])
        >>> solve(problem, tol=1e-10).x.numpy().round(3)
        array([0.5, 0. ])
    """
    return Regression(
        *objectives.sparse_svm(make_design(X, sample_weight, fit_intercept, device), y, alpha)
    )


def quantile_regression(
    X: Any,
    y: Any,
    alpha: Any = 1.0,
    *,
    quantile: float = 0.5,
    sample_weight: Any = None,
    fit_intercept: bool = False,
    device: Any = None,
) -> Regression:
    """Build min Σ sᵢ·max(q·rᵢ, (q − 1)·rᵢ) / Σsᵢ + alpha·‖w‖₁, with rᵢ = yᵢ − xᵢᵀw − b.

    q is `quantile`, between 0 and 1. The other arguments and the result are those of `lasso`.

    Example:
        >>> from torchpdhg import solve
        >>> problem = quantile_regression([[1.0], [1.0], [1.0]], [1.0, 2.0, 50.0], alpha=0)
        >>> solve(problem, tol=1e-10).x.numpy().round(3)
        array([2.])
    """
    design = make_design(X, sample_weight, fit_intercept, device)
    return Regression(*objectives.quantile_regression(design, y, alpha, quantile))
