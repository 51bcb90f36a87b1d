"""One round of a fit: a smaller restatement of the model, and runs of the solver's loop on it."""

import math
from typing import NamedTuple

import numpy as np
import torch

from torchpdhg._regression.centred import Centred
from torchpdhg._regression.certificate import Assessment
from torchpdhg._regression.design import Design
from torchpdhg._regression.record import Record
from torchpdhg._regression.stopping import EstimatedGap, Mismatch
from torchpdhg._regression.tables import TableDesign
from torchpdhg._regression.whitened import Whitened
from torchpdhg._regression.working_set import WorkingSet
from torchpdhg._solver.loop import Loop
from torchpdhg._solver.options import Options
from torchpdhg._solver.result import Status
from torchpdhg._tensors import computable

Stage = WorkingSet | Whitened | Centred

# In entries of a sparse product: the cost of a row, and the least of a product and of a set-up.
_ROW_WORK, _LEAST_WORK, _LEAST_SETUP = 6, 2e4, 1e5
_GAIN, _RATIO_CHANGE = 0.7, 10  # how far ω follows an imbalance in log scale, and its limit


class Outcome(NamedTuple):
    """Where a run ended."""

    point: Assessment  # on the whole model
    error: float  # what the run stopped on, for the round's own model
    left_out: float  # the objective that the round's model missed, of rows that crossed their kink
    status: Status
    ratio: float  # the ω to go on with


class Round:
    """Starts from a point of the whole model, which `restate` carries over to smaller models.

    Attributes:
        structure: That of the last restatement.
        x: The start in its variables, as is `y`.
        iterations: How many its runs have taken.
    """

    def __init__(self, whole: EstimatedGap, point: Assessment, record: Record) -> None:
        self.structure, self.x, self.y = whole, point.x, point.y
        self._whole, self._record = whole, record
        self._stages: list[Stage] = []
        self._ratio_factor, self.iterations = 1.0, 0

    @property
    def work(self) -> float:
        """The cost of one product."""
        return _work(self.structure.model.design)

    @property
    def cheapness(self) -> float:
        """How many of this round's products cost as much as one with the whole model."""
        return max(_work(self._whole.model.design), _LEAST_SETUP) / self.work

    def restate(self, stage: Stage | None) -> None:
        if stage is None:
            return
        self._stages.append(stage)
        self._ratio_factor *= stage.ratio_factor
        self.structure = type(self.structure)(stage.model, stage.column_steps)
        self.x, self.y = stage.restrict(self.x, self.y)

    def run(self, options: Options, ratio: float | None) -> Outcome:
        """Solve from the start, with a first ω if one is known, and measure where that ends."""
        structure, record, design = self.structure, self._record, self.structure.model.design
        structure.ratio = ratio and ratio * self._ratio_factor
        with torch.no_grad(), np.errstate(over="ignore", invalid="ignore"):
            loop = Loop(structure, options, design.tensor(self.x), design.tensor(self.y))
            for iterations in loop:
                gap = record.gap if self._stages else loop.monitor.error.max()
                record.report(record.iterations + iterations, gap)
            result = loop.result()
        self.iterations += int(result.iterations)
        record.iterations += int(result.iterations)
        whole_stalled = result.status is Status.STALLED and not self._stages
        record.stalled |= whole_stalled or result.status is Status.DIVERGED

        x, y = computable(result.x), computable(result.y)
        reached = math.sqrt(float(result.sigma) / float(result.tau))
        if isinstance(structure, Mismatch):  # Its runs keep their steps, so ω is balanced here.
            reached *= self._imbalance(x, y, reached) ** _GAIN
        reached /= self._ratio_factor
        if ratio:  # One round is too short to trust a large change.
            reached = min(max(reached, ratio / _RATIO_CHANGE), ratio * _RATIO_CHANGE)
        for stage in reversed(self._stages):
            x, y = stage.extend(x, y)
        point = record.measure(x, y)
        left_out = point.objective - float(result.objective)
        return Outcome(point, float(result.gap), left_out, result.status, reached)

    def _imbalance(self, x: np.ndarray, y: np.ndarray, ratio: float) -> float:
        """Return how far y has moved over how far x has, each measured in its own steps."""
        scaling = self.structure.scaling
        assert scaling.primal is not None
        assert scaling.dual is not None
        x_move = ((x - self.x) ** 2 / computable(scaling.primal)).sum()
        y_move = ((y - self.y) ** 2 / computable(scaling.dual)).sum()
        return math.sqrt(y_move / x_move) / ratio if x_move > 0 and y_move > 0 else 1.0


def _work(design: Design) -> float:
    assert isinstance(design, TableDesign)
    return max(design.entries.sum() + _ROW_WORK * len(design.weights), _LEAST_WORK)
