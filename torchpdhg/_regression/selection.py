"""Chooses the columns and the rows of the next working set."""

import math

import numpy as np

from torchpdhg._regression.certificate import Assessment
from torchpdhg._regression.model import KinkedLoss, Model
from torchpdhg._regression.steps import RegressionStructure
from torchpdhg._regression.tables import TableDesign
from torchpdhg._regression.working_set import WorkingSet

_COLUMN_MARGIN, _SPARE_COLUMNS = 1.5, 20
_FIRST_COLUMNS, _COLUMN_GROWTH = 1000, 4  # of least squares, which starts from no column at all
_MOST_ENTRIES = 0.5  # A larger share saves too little to be worth a copy.
_ROW_MARGIN, _SPARE_ROWS = 2, 50
_BAND = 3.5  # the rows that may yet cross their kink, per row with a loss and over √mismatch
_EARLY_MISMATCH = 0.04  # More than this is mostly y's infeasibility, which says little about x.


def choose_features(whole: RegressionStructure, point: Assessment) -> tuple[np.ndarray, bool]:
    """Return the support with the columns nearest to entering it, and whether none had to wait."""
    design, loss, penalty = whole.model
    count = len(design.means)
    room = ((penalty.l1 - abs(point.dual.pull)) * whole.column_steps**0.5)[:count]
    support = ((point.x != 0) | (penalty.l1 == 0))[:count]
    room[support] = -np.inf
    room[design.spreads[:count] == 0] = np.inf
    size = wanted = int(_COLUMN_MARGIN * (room < 0).sum()) + _SPARE_COLUMNS
    if not isinstance(loss, KinkedLoss):
        size = min(wanted, max(_FIRST_COLUMNS, _COLUMN_GROWTH * int(support.sum())))
    useful = max(int((room < np.inf).sum()), 1)
    return _smallest(room, min(size, useful)), size == wanted


def choose_rows(
    whole: RegressionStructure, point: Assessment, mismatch: float, caution: int
) -> np.ndarray | None:
    """Return the rows whose y is not their slope and those nearest their kink, or None for all.

    The objective of many rows grows like the square of the distance from the solution, so the
    predictions have about √mismatch left to move. `caution` multiplies the number of rows.
    """
    loss = whole.model.loss
    assert isinstance(loss, KinkedLoss)
    unsettled = ~loss.is_near(point.y, loss.slope(point.prediction))
    band = _BAND * math.sqrt(min(mismatch, _EARLY_MISMATCH)) * np.count_nonzero(point.y)
    size = caution * int(max(_ROW_MARGIN * unsettled.sum() + _SPARE_ROWS, band))
    if size > _MOST_ENTRIES * len(unsettled):
        return None
    distance = abs(point.prediction - loss.target) / whole.row_lengths
    distance[unsettled], distance[loss.left == loss.right] = -1, np.inf
    return _smallest(distance, size)


def working_set(
    model: Model, rows: np.ndarray | None, features: np.ndarray, point: Assessment
) -> WorkingSet | None:
    """Cut out the rows and the features, unless leaving out the rest would save little."""
    assert isinstance(model.design, TableDesign)
    entries = model.design.entries
    most_entries = entries[features].sum() > _MOST_ENTRIES * entries.sum()
    many_features = len(features) > _MOST_ENTRIES**2 * len(entries)
    if rows is None and (len(features) == len(entries) or (most_entries and many_features)):
        return None
    return WorkingSet(model, rows, features, point)


def _smallest(values: np.ndarray, count: int) -> np.ndarray:
    if count >= len(values):
        return np.arange(len(values))
    return np.sort(np.argpartition(values, count)[:count])
