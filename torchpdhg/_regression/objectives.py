"""Each estimator's loss and penalty, for a design that several problems may share."""

from numbers import Real
from typing import Any

import numpy as np

from torchpdhg._regression.design import Design
from torchpdhg._regression.inputs import per_column, per_row
from torchpdhg._regression.losses.piecewise_linear import PiecewiseLinear
from torchpdhg._regression.losses.squared import Squared
from torchpdhg._regression.penalties import Penalty
from torchpdhg._regression.penalties.elastic_net import ElasticNet
from torchpdhg._regression.problem import Regression


def sparse_svm(design: Design, y: Any, alpha: Any) -> Regression:
    labels = per_row(y, design)
    if not (abs(labels) == 1).all():
        raise ValueError("y must hold -1 and 1; for other labels use linear_model.SparseSVC")
    weights = design.weights
    left, right = np.where(labels > 0, -weights, 0.0), np.where(labels > 0, 0.0, weights)
    l1 = per_column(alpha, design)
    return Regression(design, PiecewiseLinear(labels, left, right), ElasticNet(l1, 0 * l1))


def elastic_net(design: Design, y: Any, alpha: Any, l1_ratio: float) -> Regression:
    if not (isinstance(l1_ratio, Real) and 0 <= l1_ratio <= 1):
        raise ValueError(f"l1_ratio must be a number from 0 to 1, but is {l1_ratio!r}")
    weight = per_column(alpha, design)
    penalty = ElasticNet(l1_ratio * weight, (1 - l1_ratio) * weight)
    return _least_squares(design, y, 1 / design.total(design.weights), penalty)


def ridge(design: Design, y: Any, alpha: Any) -> Regression:
    weight = per_column(alpha, design)
    return _least_squares(design, y, 2.0, ElasticNet(0 * weight, 2 * weight))


def quantile_regression(design: Design, y: Any, alpha: Any, quantile: float) -> Regression:
    if not (isinstance(quantile, Real) and 0 < quantile < 1):
        raise ValueError(f"quantile must lie strictly between 0 and 1, but is {quantile!r}")
    target, offset = per_row(y, design), 0.0
    if design.intercept:
        # The targets are centred on their own quantile, which is the best constant prediction.
        order = target.argsort()
        below = design.weights[order].cumsum()
        offset = float(design.common(target[order[np.searchsorted(below, quantile * below[-1])]]))
    share = design.weights / design.total(design.weights)
    loss = PiecewiseLinear(target - offset, -quantile * share, (1 - quantile) * share)
    l1 = per_column(alpha, design)
    return Regression(design, loss, ElasticNet(l1, 0 * l1), offset)


def _least_squares(design: Design, y: Any, factor: float, penalty: Penalty) -> Regression:
    target, offset = per_row(y, design), 0.0
    if design.intercept:
        # Starting from one of its own values leaves a constant target at exactly zero.
        offset = float(design.common(target[int(design.weights.argmax())]))
        deviations = design.weights * (target - offset)
        offset += design.total(deviations) / design.total(design.weights)
    loss = Squared(target - offset, factor * design.weights)
    return Regression(design, loss, penalty, offset)
