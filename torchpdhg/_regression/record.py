"""The best point and the best bound that a fit has found, and whether they prove `tol`."""

import math
from collections.abc import Callable
from typing import Any

from torchpdhg._regression.certificate import Assessment, Certificate
from torchpdhg._solver.options import Options

Report = Callable[[int, float], None]  # is given the iterations so far and the gap
Keep = Callable[[int, Assessment], None]  # is given the iterations so far and the best point

ROUNDING = 1e-13  # A relative error below this counts as zero.
_TIE = 1e-15
# A gap is relative to at least this share of the objective of a constant prediction, which matters
# when the fit is exact.
_LEAST_OBJECTIVE = 1e-8


class Record:
    """Every point of a fit is measured here, on the whole task.

    Attributes:
        best: The point with the lowest objective. There is none until one has been measured.
        iterations: How many have been run, on whichever restatement of the task.
        stalled: Whether rounding has stopped all progress.
    """

    best: Assessment

    def __init__(
        self, certificate: Certificate, options: Options, report: Report, keep: Keep | None
    ) -> None:
        self._certificate, self._max_iter, self._keep = certificate, options.max_iter, keep
        self.tol, self.report = options.tol, report
        self.iterations, self.stalled = 0, False
        self._lowest, self._bound = math.inf, 0.0

    @property
    def gap(self) -> float:
        """The proven relative gap of `best`."""
        return self.relative(self._lowest - self._bound, self._lowest)

    @property
    def converged(self) -> bool:
        exact = self._lowest <= ROUNDING * self._certificate.null_objective
        return exact or self.gap <= self.tol

    @property
    def iterations_left(self) -> int:
        return self._max_iter - self.iterations

    @property
    def running(self) -> bool:
        return not (self.converged or self.stalled) and self.iterations_left > 0

    def measure(self, x: Any, y: Any) -> Assessment:
        """Assess a point, and keep its objective and its bound if they are the best so far."""
        return self.note(self._certificate.assess(x, y))

    def note(self, point: Assessment) -> Assessment:
        # Of two points that differ only by rounding, the later one is the more exact.
        if point.objective <= (1 + _TIE) * self._lowest or self._lowest == math.inf:
            self.best, self._lowest = point, point.objective
        self._bound = max(self._bound, point.bound)
        if self.relative(self._lowest - point.estimate, self._lowest) <= self.tol:
            self.tighten(point)
        self.report(self.iterations, self.gap)
        if self._keep is not None:
            self._keep(self.iterations, self.best)
        return point

    def tighten(self, point: Assessment) -> None:
        """Prove what the point's dual only suggests, unless no more proof is needed."""
        if not self.converged:
            enough = (1 - self.tol / 2) * self._lowest
            self._bound = max(self._bound, self._certificate.tighten(point, enough))

    def relative(self, error: float, objective: float) -> float:
        size = max(objective, _LEAST_OBJECTIVE * self._certificate.null_objective)
        return max(error, 0.0) / size if size else 0.0
