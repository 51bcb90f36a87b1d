"""Fills in what the user left open: the method, the steps and how they are balanced."""

import math

from torchpdhg._core.backend import Backend
from torchpdhg._core.state import Point
from torchpdhg._core.structure import Structure, Tuning
from torchpdhg._solver.balance.base import Balance
from torchpdhg._solver.balance.distance import DistanceBalance
from torchpdhg._solver.balance.gap import GapBalance
from torchpdhg._solver.balance.stationarity import StationarityBalance
from torchpdhg._solver.methods.averaged import AdaptiveRAPDHG, AveragedPDHG
from torchpdhg._solver.methods.base import Method
from torchpdhg._solver.methods.halpern import Halpern
from torchpdhg._solver.methods.pdhg import PDHG, RelaxedPDHG
from torchpdhg._solver.options import Options
from torchpdhg._solver.steps import StepRule

# Halpern's reflection after a hand-over. The full 2 leaves float32's rounding errors undamped, and
# nearly flat images then stall.
_DAMPED_REFLECTION = 1.7
_RELAXATION_MARGIN = 0.95  # At the limit itself a step is only nonexpansive, and need not converge.


class Plan:
    """Steps given by the user are never scaled, and are balanced only on request."""

    def __init__(self, structure: Structure, options: Options) -> None:
        self._options = options
        automatic = not options.has_steps
        precondition = automatic if options.precondition is None else options.precondition
        free = automatic and options.method == "auto"
        is_compiled = options.backend == "compile"  # It knows only the usual dual step.
        structure.runs_as_tuned = free and not (options.restart_every or is_compiled)
        self._tuning: Tuning = structure.tuning(precondition)
        self.name = options.method
        if self.name == "auto":
            self.name = "rapdhg" if options.restart_every else self._tuning.method
        self._halpern_after = structure.halpern_after if free else math.inf
        self._balanced = automatic if options.balance is None else options.balance
        self.rule = StepRule(structure.problem, self._tuning.scaling)
        if automatic:
            self.steps = self.rule.from_primal_weight(self._tuning.primal_weight)
        else:
            self.steps = self.rule.from_user(options.tau, options.sigma)

    def method(self, backend: Backend, start: Point) -> Method:
        options = self._options
        largest = self.rule.largest_relaxation(None if self._balanced else self.steps)
        if self.name == "halpern":
            return Halpern(backend, start, largest)
        if self.name == "apdhg" or options.restart_every:
            return AveragedPDHG(backend, start, options.restart_every)
        if self.name == "rapdhg":
            return AdaptiveRAPDHG(backend, start)
        if options.method == "auto":
            relaxation = min(self._tuning.relaxation, _RELAXATION_MARGIN * largest)
            return RelaxedPDHG(backend, start, relaxation)
        if options.relaxation in (None, 1):
            return PDHG(backend, start)
        if options.relaxation >= largest:
            raise ValueError(f"relaxation must be below {largest:g}, but is {options.relaxation}")
        return RelaxedPDHG(backend, start, options.relaxation)

    def successor(self, method: Method, iterations: int) -> Method:
        """Return the method to go on with, which is nearly always the same."""
        if self.name != "pdhg" or iterations < self._halpern_after:
            return method
        self.name = "halpern"
        return Halpern(method.backend, method.z, _DAMPED_REFLECTION)

    def balance(self, start: Point) -> Balance:
        if not self._balanced:
            return Balance()
        # The gap of a long average lags too far behind the steps to steer them.
        averaged = self.name == "apdhg" or self._options.restart_every
        if self._tuning.gap_ratio is not None and not averaged:
            return GapBalance(self._tuning)
        distances = DistanceBalance(start, self._tuning.largest_primal_weight)
        if self._tuning.needs_stationarity and not averaged:
            return StationarityBalance(distances)
        return distances
