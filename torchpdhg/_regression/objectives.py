"""Each estimator's loss and penalty, for a design that several tasks may share."""

from numbers import Real
from typing import Any

import numpy as np

from torchpdhg._regression.class_design import ClassDesign
from torchpdhg._regression.design import Design
from torchpdhg._regression.inputs import per_column, per_row
from torchpdhg._regression.losses import Loss
from torchpdhg._regression.losses.logistic import Logistic
from torchpdhg._regression.losses.multinomial import Multinomial
from torchpdhg._regression.losses.piecewise_linear import PiecewiseLinear
from torchpdhg._regression.losses.squared import Squared
from torchpdhg._regression.penalties import Penalty
from torchpdhg._regression.penalties.elastic_net import ElasticNet
from torchpdhg._regression.penalties.group import GroupNorm
from torchpdhg._regression.penalties.nonnegative import NonnegativeElasticNet
from torchpdhg._regression.tables import TableDesign
from torchpdhg._regression.task import RegressionTask

_ABSENT = 1e-20  # the share of a class whose samples have no weight


def sparse_svm(design: Design, y: Any, alpha: Any) -> RegressionTask:
    labels = per_row(y, design)
    if not (abs(labels) == 1).all():
        raise ValueError("y must hold -1 and 1; for other labels use linear_model.SparseSVC")
    weights = design.weights
    left, right = np.where(labels > 0, -weights, 0.0), np.where(labels > 0, 0.0, weights)
    return RegressionTask(design, PiecewiseLinear(labels, left, right), _net(design, alpha, 1.0))


def elastic_net(
    design: Design, y: Any, alpha: Any, l1_ratio: float, positive: bool = False
) -> RegressionTask:
    penalty = _net(design, alpha, l1_ratio, positive)
    return RegressionTask(design, _squares(design, y, 1 / design.total_weight), penalty)


def ridge(design: Design, y: Any, alpha: Any, positive: bool = False) -> RegressionTask:
    penalty = _net(design, alpha, 0.0, positive).scaled(2)
    return RegressionTask(design, _squares(design, y, 2.0), penalty)


def group_lasso(design: Design, y: Any, alpha: Any, groups: np.ndarray) -> RegressionTask:
    """`groups` has a number for each feature, and `alpha` is the same within a group."""
    penalty = GroupNorm(design.by_column(groups, -1), per_column(alpha, design))
    return RegressionTask(design, _squares(design, y, 1 / design.total_weight), penalty)


def quantile_regression(design: Design, y: Any, alpha: Any, quantile: float) -> RegressionTask:
    if not (isinstance(quantile, Real) and 0 < quantile < 1):
        raise ValueError(f"quantile must lie strictly between 0 and 1, but is {quantile!r}")
    target = per_row(y, design)
    # The targets are centred on their own quantile, which is the best constant prediction.
    offset = design.quantile(target, quantile) if design.intercept else 0.0
    share = design.weights / design.total_weight
    loss = PiecewiseLinear(target, -quantile * share, (1 - quantile) * share, offset)
    return RegressionTask(design, loss, _net(design, alpha, 1.0))


def logistic_regression(
    design: Design, codes: np.ndarray, classes: int, alpha: Any, l1_ratio: float
) -> RegressionTask:
    """`codes` numbers each sample's class from zero."""
    assert isinstance(design, TableDesign)
    totals = design.summed(np.bincount(codes, design.weights, classes))
    odds = design.intercept * np.log(np.maximum(totals / design.total_weight, _ABSENT))
    loss: Loss
    if classes == 2:
        loss = Logistic(2.0 * codes - 1, design.weights, odds[1] - odds[0])
    else:
        loss = Multinomial(codes == np.arange(classes)[:, None], design.weights, odds)
        design = ClassDesign(design, np.tile(design.weights, (classes, 1)))
    return RegressionTask(design, loss, _net(design, alpha, l1_ratio))


def _net(design: Design, alpha: Any, l1_ratio: float, positive: bool = False) -> Penalty:
    if not (isinstance(l1_ratio, Real) and 0 <= l1_ratio <= 1):
        raise ValueError(f"l1_ratio must be a number from 0 to 1, but is {l1_ratio!r}")
    weight = per_column(alpha, design)
    l1, l2 = l1_ratio * weight, (1 - l1_ratio) * weight
    return NonnegativeElasticNet(l1, l2, design.by_column(True)) if positive else ElasticNet(l1, l2)


def _squares(design: Design, y: Any, factor: float) -> Loss:
    target, offset = per_row(y, design), 0.0
    if design.intercept:
        # Starting from one of its own values leaves a constant target at exactly zero.
        offset = float(design.common(target[int(design.weights.argmax())]))
        offset += design.total(design.weights * (target - offset)) / design.total_weight
    return Squared(target, factor * design.weights, offset)
