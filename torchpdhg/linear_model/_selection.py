"""Chooses the columns and the rows of the next working set."""

import numpy as np

from torchpdhg.problems._regression._certificate import Assessment
from torchpdhg.problems._regression._losses import KinkedLoss
from torchpdhg.problems._regression._structure import RegressionStructure
from torchpdhg.problems._regression._tables import TableDesign

_COLUMN_MARGIN, _SPARE_COLUMNS = 1.5, 20
_FIRST_COLUMNS, _COLUMN_GROWTH = 1000, 4
_MOST_ENTRIES = 0.5  # A larger share saves too little to be worth a copy.
_ROW_MARGIN, _SPARE_ROWS = 2, 50


def choose_features(whole: RegressionStructure, point: Assessment) -> tuple[np.ndarray, bool]:
    """Return the support with the columns nearest to entering it, and whether none had to wait."""
    design, loss, penalty = whole.model
    assert isinstance(design, TableDesign)
    count = len(design.means)
    room = ((penalty.l1 - abs(point.dual.pull)) * whole.column_steps**0.5)[:count]
    support = ((point.x != 0) | (penalty.l1 == 0))[:count]
    room[support] = -np.inf
    room[design.spreads[:count] == 0] = np.inf
    size = wanted = int(_COLUMN_MARGIN * (room < 0).sum()) + _SPARE_COLUMNS
    if not isinstance(loss, KinkedLoss):  # which starts from a pass over all columns instead
        size = min(wanted, max(_FIRST_COLUMNS, _COLUMN_GROWTH * int(support.sum())))
    useful = max(int((room < np.inf).sum()), 1)
    return _smallest(room, min(size, useful)), size == wanted


def choose_rows(
    whole: RegressionStructure, point: Assessment, before: Assessment, caution: float
) -> np.ndarray:
    """Return the rows whose y is not their slope, and as many more that lie nearest their kink."""
    loss = whole.model.loss
    assert isinstance(loss, KinkedLoss)
    unsettled = ~loss.is_near(point.y, loss.slope(point.prediction))
    crossed = (point.prediction > loss.target) != (before.prediction > loss.target)
    size = max(_ROW_MARGIN * unsettled.sum() + _SPARE_ROWS, crossed.sum() / 2)
    distance = abs(point.prediction - loss.target) / whole.row_lengths
    distance[unsettled], distance[loss.left == loss.right] = -1, np.inf
    return _smallest(distance, int(min(caution * size, len(distance))))


def worth_copying(
    design: TableDesign, rows: np.ndarray | None, features: np.ndarray
) -> tuple[np.ndarray | None, np.ndarray]:
    """Widen a set to all rows, or to everything, where leaving the rest out would save little."""
    by_column = design.entries
    if rows is not None and len(rows) > _MOST_ENTRIES * len(design.weights):
        rows = None
    most = by_column[features].sum() > _MOST_ENTRIES * by_column.sum()
    if rows is None and most and len(features) > _MOST_ENTRIES**2 * len(by_column):
        features = np.arange(len(by_column))
    return rows, features


def _smallest(values: np.ndarray, count: int) -> np.ndarray:
    if count >= len(values):
        return np.arange(len(values))
    return np.sort(np.argpartition(values, count)[:count])
