"""Solves least squares with an elastic net exactly, on the columns of a working set.

With the signs of the coefficients fixed, the optimality equations are linear. A step solves them on
the support, and goes as far as those signs hold; once it gets there, the columns that violate
optimality join. The Gram matrix and its factor are kept, so along a path each column is paid once.
"""

import numpy as np

from torchpdhg._regression.design import Design
from torchpdhg._regression.penalties import Penalty
from torchpdhg._sparse.cholesky import Cholesky, with_room
from torchpdhg._sparse.rows import add_rows

_MOST_COLUMNS = 4000  # Their Gram matrix takes 128 MB, and so may its factor.
# Work is counted in entries of a sparse product. One of them takes as long as so many
# multiplications in a product of dense matrices, or in one with a vector.
_BLOCKED, _STREAMED = 40, 5
_COPY_WORK = 20  # of an entry that is transposed, or written to new memory
_STEP_WORK = 5e4  # of the Python in a step
_LEAST_STEPS, _STEP_SHARE = 5, 0.1  # to be expected: that many, and a share of the new columns
# Correlated columns violate optimality together, and most would leave again at once. So at most
# this many join in a step, or this share of the support.
_LEAST_JOINING, _JOINING_SHARE = 16, 0.25
_ROUNDING = 1e-13  # of the terms of a gradient


class ActiveSet:
    """The Gram matrix of some columns under one Hessian, and the factor of its support.

    Attributes:
        columns: Those of A that it has, in the order in which they came.
    """

    def __init__(self, design: Design, weights: np.ndarray) -> None:
        self._design, self._weights = design, weights
        self._forget()

    def _forget(self) -> None:
        size = len(self._design.squared_norms)
        self._gram, self._factor = np.empty((0, 0)), Cholesky()
        self.columns, self._is_held = np.empty(0, int), np.zeros(size, bool)
        # The factor's columns as places in `columns`, and the curvature that it was made with.
        self._support, self._curvature = np.empty(0, int), np.empty(0)
        # The same by column of A, which unlike the factor is sure to agree between ranks.
        self._is_factored, self._last_curvature = np.zeros(size, bool), np.zeros(size)

    def holds(self, columns: np.ndarray) -> bool:
        return bool(self._is_held[columns].all())

    def work(self, columns: np.ndarray, x: np.ndarray, entering: int, penalty: Penalty) -> float:
        """Estimate the cost of `extend` and `solve`, if so many columns are to join the support."""
        if len(columns) > _MOST_COLUMNS:
            return np.inf
        design, size = self._design, min(int(np.count_nonzero(x)) + entering, len(columns))
        new, known = columns[~self._is_held[columns]], 0
        if not (penalty.curvature != self._last_curvature)[self._is_factored].any():
            known = int(np.count_nonzero(self._is_factored & (x != 0)))
        steps = _LEAST_STEPS + _STEP_SHARE * min(entering, size)
        work = (size**3 - known**3) / 6 / _BLOCKED + steps * (_STEP_WORK + 2 * size**2 / _STREAMED)
        if len(new):
            entries = design.by_column(design.entries, design.height if design.is_dense else 0)
            added, held = entries[new].sum(), entries[self.columns].sum()
            pairs = added * (held + added / 2) / design.height
            work += pairs * (2 / _BLOCKED if design.is_dense else 1.5) + 3 * held
            work += added * (2 if design.is_dense else _COPY_WORK)
            work += _COPY_WORK * len(new) * (len(self.columns) + len(new))
        return work

    def extend(self, columns: np.ndarray) -> None:
        if np.count_nonzero(~self._is_held[columns]) + len(self.columns) > _MOST_COLUMNS:
            self._forget()
        old, self.columns = len(self.columns), np.r_[self.columns, columns[~self._is_held[columns]]]
        if (new := len(self.columns)) > old:
            self._gram = with_room(self._gram, old, new)
            block = self._design.gram(self.columns, old, self._weights)
            self._gram[:new, old:new], self._gram[old:new, :old] = block, block[:old].T
            self._is_held[columns] = True

    def solve(
        self, x: np.ndarray, gradient: np.ndarray, penalty: Penalty, most_steps: int
    ) -> tuple[np.ndarray, int]:
        """Descend from x, where the loss has that gradient. Return the new x, and its steps."""
        own = penalty.restricted(self.columns)
        assert own is not None
        start, gradient, w = x[self.columns], gradient[self.columns], x[self.columns]
        scale = np.sqrt(self._gram.diagonal()[: len(w)].clip(0, None) + own.curvature)
        self._resume(w, own)
        # The proof has no slack in a column without a threshold, so a last step undoes the damping.
        is_refined = np.count_nonzero(own.threshold == 0) <= self._design.intercept
        steps, is_settled = 0, False
        while steps < most_steps:
            slope = gradient + own.curvature * w
            add_rows(self._gram, np.flatnonzero(w != start), w - start, slope)
            # Newcomers come with the sign that their violation asks for.
            violation = own.violation(-slope) * (w == 0)
            violation[abs(violation) <= _ROUNDING * (own.threshold + scale * (abs(w) @ scale))] = 0
            if not violation.any() and is_settled and is_refined:
                break
            signs = np.sign(w + violation)
            self._add(self._newcomers(violation, scale), own)
            before, steps = np.sign(w), steps + 1
            self._descend(w, slope + own.threshold * signs, signs * ~own.is_free)
            if is_settled and ((before == np.sign(w)) | own.is_free).all():
                break  # That was the last step, or rounding has turned every newcomer back.
            is_settled = True
        x = x.copy()
        x[self.columns] = w
        x = self._design.common(x)
        self._last_curvature, self._is_factored = penalty.curvature, x != 0
        return x, int(self._design.largest(np.array(steps)))

    def _descend(self, w: np.ndarray, slope: np.ndarray, signs: np.ndarray) -> None:
        """Move w to the least point of the support, or of the part of it that keeps its signs."""
        slope = slope[self._support]
        while len(support := self._support):
            step, now = self._factor.solve(slope), w[support]
            flips = np.flatnonzero(signs[support] * (now - step) < 0)
            if not len(flips):
                w[support] -= step
                return
            # Either go all the way and zero all that flipped, or stop where the first would.
            overshoot, reach = (now - step)[flips], now[flips] / step[flips]
            rows, share = self._rows(support[flips], support), reach.min()
            rows[np.arange(len(flips)), flips] += self._curvature[flips]
            if overshoot @ rows[:, flips] @ overshoot < (1 - share) ** 2 * (slope @ step):
                w[support], slope = now - step, -overshoot @ rows
            else:
                w[support], slope = now - share * step, (1 - share) * slope
                flips = flips[reach <= share]
            w[support[flips]] = 0
            kept = np.ones(len(support), bool)
            kept[flips] = False
            slope = slope[kept]
            self._keep(kept)

    def _newcomers(self, violation: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """Return those that would gain most, the likeliest to stay first."""
        violation[self._support] = 0
        found = np.flatnonzero(violation * scale)
        size = len(self._support)
        most = max(min(_JOINING_SHARE * size, self._design.height - size), _LEAST_JOINING)
        return found[np.argsort(-abs(violation[found]) / scale[found])[: int(most)]]

    def _resume(self, w: np.ndarray, penalty: Penalty) -> None:
        """Make the factor that of the support of w, and of the columns that are never zero."""
        wanted = (w != 0) | (penalty.is_free & (self._gram.diagonal()[: len(w)] > 0))
        is_current = np.array_equal(self._curvature, penalty.curvature[self._support])
        self._keep(wanted[self._support] & is_current)
        wanted[self._support] = False
        # Small coefficients are the likeliest to leave, which costs least at the end.
        missing = np.flatnonzero(wanted)
        sizes = w[missing] ** 2 * self._gram.diagonal()[missing]
        self._add(missing[np.argsort(-sizes, kind="stable")], penalty)

    def _add(self, places: np.ndarray, penalty: Penalty) -> None:
        if len(places):
            self._support = np.concatenate([self._support, places])
            self._curvature = penalty.curvature[self._support]
            columns = self._rows(places, self._support).T
            columns[-len(places) :] += np.diag(penalty.curvature[places])
            self._factor.append(columns)

    def _keep(self, kept: np.ndarray) -> None:
        self._factor.keep(kept)
        self._support, self._curvature = self._support[kept], self._curvature[kept]

    def _rows(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self._gram[rows, : len(self.columns)].take(columns, axis=1)
