"""One round of a fit: a restatement of the task, and runs of the solver's loop on it."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpdhg._core.state import Point
from torchpdhg._regression.arrays import host_vector
from torchpdhg._regression.certificate import Assessment
from torchpdhg._regression.design import Design
from torchpdhg._regression.problem import Regression
from torchpdhg._regression.record import Record
from torchpdhg._regression.steps import RegressionStructure
from torchpdhg._regression.task import RegressionTask, Restatement
from torchpdhg._solver.loop import Loop
from torchpdhg._solver.options import Options
from torchpdhg._solver.result import Result, Status
from torchpdhg._tensors import from_numpy

# In entries of a sparse product: the cost of a row, and the least of a product and of a set-up.
_ROW_WORK, _LEAST_WORK, _LEAST_SETUP = 6, 2e4, 1e5


class RoundStructure(RegressionStructure):
    """Stops on the gap that the certificate expects to prove, and leaves the proof to `Record`."""

    first: Point  # the start of the next run, on the host

    def __init__(self, task: RegressionTask, column_steps: np.ndarray | None = None) -> None:
        super().__init__(Regression(*task), task)
        if column_steps is not None:
            self.column_steps = column_steps

    def start(self) -> Point:
        return Point(*map(self.task.design.tensor, self.first)).copy()

    def lower_bound(self, objective: float, bound: float, estimate: float) -> float:
        return estimate

    def solve(
        self, x: np.ndarray, y: np.ndarray, options: Options, record: Record, is_whole: bool
    ) -> tuple[Result, list[np.ndarray]]:
        """Run the loop from x and y, and return its end. `primal_weight` is then the next ω."""
        self.first = Point(from_numpy(x), from_numpy(y))
        with torch.no_grad(), np.errstate(over="ignore", invalid="ignore"):
            loop = Loop(self, options)
            for iterations in loop:
                gap = loop.monitor.error.max() if is_whole else record.gap
                record.report(record.iterations + iterations, gap)
            result = loop.result()
        record.iterations += int(result.iterations)
        has_stalled = result.status is Status.STALLED and is_whole
        record.stalled |= has_stalled or result.status is Status.DIVERGED
        end, last = _on_host(result.x, result.y), math.sqrt(float(result.sigma) / float(result.tau))
        self.primal_weight = self.next_primal_weight(self.first, end, last)
        return result, list(map(host_vector, end))

    def next_primal_weight(self, start: Point, end: Point, last: float) -> float:
        """Return the ω for the next round, given the one with which this round ended."""
        return last


class Outcome(NamedTuple):
    """Where a run ended."""

    point: Assessment  # on the whole task
    error: float  # what the run stopped on, for the round's own task
    left_out: float  # the objective that the round's task missed, of rows that crossed their kink
    status: Status
    primal_weight: float  # the ω to go on with


class Round:
    """Starts from a point of the whole task, which `restate` carries over to other tasks.

    Attributes:
        structure: That of the last restatement.
        x: The start in its variables, as is `y`.
        iterations: How many its runs have taken.
    """

    def __init__(self, whole: RoundStructure, x: np.ndarray, y: np.ndarray, record: Record) -> None:
        self.structure, self.x, self.y = whole, x, y
        self._whole, self._record, self.iterations = whole, record, 0
        self._restatements: list[Restatement] = []

    @property
    def work(self) -> float:
        """The cost of one product."""
        return product_work(self.structure.task.design)

    @property
    def saving(self) -> float:
        """How many of this round's products cost as much as one with the whole task."""
        return max(product_work(self._whole.task.design), _LEAST_SETUP) / self.work

    def restate(self, restatement: Restatement | None) -> None:
        if restatement is not None:
            self._restatements.append(restatement)
            self.structure = type(self.structure)(restatement.task, restatement.column_steps)
            self.x, self.y = restatement.x, restatement.y

    def run(self, options: Options, primal_weight: float | None) -> Outcome:
        """Solve from the start, with a first ω if one is known, and measure where that ends."""
        structure, record = self.structure, self._record
        factor = math.prod(each.primal_weight_factor for each in self._restatements)
        structure.primal_weight = primal_weight and primal_weight * factor
        result, (x, y) = structure.solve(self.x, self.y, options, record, not self._restatements)
        self.iterations += int(result.iterations)
        reached = (structure.primal_weight or 0.0) / factor
        for restatement in reversed(self._restatements):
            x, y = restatement.extend(x, y)
        point = record.measure(x, y)
        left_out = point.objective - float(result.objective)
        return Outcome(point, float(result.gap), left_out, result.status, reached)


def _on_host(x: Tensor, y: Tensor) -> Point:
    """Fetch both at one wait."""
    return Point(x, y) if x.is_cpu else Point(*torch.cat([x, y]).cpu().split([len(x), len(y)]))


def product_work(design: Design, features: np.ndarray | slice = slice(None)) -> float:
    return max(design.entries[features].sum() + _ROW_WORK * design.height, _LEAST_WORK)
