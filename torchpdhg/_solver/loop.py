"""The only loop: advance a block, measure, stop or restart, balance."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpdhg._core.problem import as_variable
from torchpdhg._core.smoothed_gap import stopping_gap
from torchpdhg._core.state import Point
from torchpdhg._core.structure import Goal, Structure
from torchpdhg._solver.backends import select_backend
from torchpdhg._solver.balance.base import Check
from torchpdhg._solver.methods.base import Method
from torchpdhg._solver.monitor import Monitor
from torchpdhg._solver.options import Options
from torchpdhg._solver.plan import Plan
from torchpdhg._solver.result import Result, Status
from torchpdhg._tensors import computable, copy, to_host

# A search for an infeasibility certificate costs several checks, so the next waits until the
# iteration count has grown by this factor. A certificate is found that much later at worst.
_SEARCH_GROWTH = 1.25


@dataclass(frozen=True)
class Checkpoint:
    """A solve at a check. Over-relaxed PDHG goes on from it exactly; other methods restart."""

    point: Point
    iterations: np.ndarray  # per sample, as are the steps
    tau: np.ndarray
    sigma: np.ndarray
    balancings: np.ndarray


class Loop:
    """One solve. Iterating over it runs the solve, and yields the iteration count at each check."""

    def __init__(
        self,
        structure: Structure,
        options: Options,
        x0: Any = None,
        y0: Any = None,
        checkpoint: Checkpoint | None = None,
    ) -> None:
        self._structure, self._options = structure, options
        self._problem = problem = structure.problem
        self.monitor = Monitor(structure, options)
        self._plan = Plan(structure, options)
        self._steps = self._plan.steps

        start = structure.start() if checkpoint is None else checkpoint.point
        if x0 is not None:
            start = start._replace(x=as_variable(problem, x0, "x0", problem.primal_shape))
        if y0 is not None:
            start = start._replace(y=as_variable(problem, y0, "y0", problem.dual_shape))
        self._point = start
        self._certificate: Tensor | None = None

        # Points are always measured on the problem as given, even if another one is iterated on.
        self._measuring = engine = select_backend(structure, options.backend)
        self._origin = None
        if (recentred := structure.recentred()) is not None:
            engine = select_backend(recentred.structure, options.backend)
            self._origin = recentred.origin
            start = Point(_translate(start.x, -self._origin), start.y)
        self._method = self._plan.method(engine, start)
        self._balance = self._plan.balance(start)
        self._resumed_at = None if checkpoint is None else checkpoint.iterations
        if checkpoint is not None:
            self._steps = replace(self._steps, tau=checkpoint.tau, sigma=checkpoint.sigma)
            self._balance.updates = checkpoint.balancings

    def __iter__(self) -> Iterator[int]:
        method, balance, monitor = self._method, self._balance, self.monitor
        iterations = searched_at = 0 if self._resumed_at is None else int(self._resumed_at.max())
        structure = self._structure
        if structure.needs_history or structure.may_start_solved or not self._options.max_iter:
            (measures,) = self._measure(iterations)
        if self._resumed_at is not None:
            monitor.backdate(self._resumed_at)
            no_restart = np.zeros_like(monitor.active)
            self._rebalance(Check(self._point, self._steps, measures, no_restart, iterations))
        if monitor.running:
            method.begin(self._steps, monitor.active)
        while monitor.running:
            end = iterations + self._block_length(iterations)
            iterations = self._check_early(method, iterations, end)
            if not monitor.running:
                yield iterations
                return
            point, iterations = self._advance(method, end - iterations), end
            balance.prefetch(point, self._steps)
            searching = self._options.tol > 0 and iterations >= _SEARCH_GROWTH * searched_at
            if searching:
                searched_at = iterations
                structure.prefetch_search(self._point)
            measures, for_restart = self._measure(iterations, method.statistics(self._steps))
            if searching and monitor.active.all():
                self._detect_infeasibility()
            yield iterations

            if monitor.running:
                active = monitor.active
                restarting = active & method.wants_restart(for_restart, self._steps, iterations)
                self._rebalance(Check(point, self._steps, measures, restarting, iterations))
                method.resume(restarting, self._steps, active)
                method = self._plan.successor(method, iterations)

    def result(self) -> Result:
        """Report the last point that was measured; while the solve runs, a copy of it."""
        monitor, shape = self.monitor, self._problem.batch_shape
        x, y = self._structure.present(self._point.copy() if monitor.running else self._point)
        history = monitor.history()
        objective = history.objective[-1]
        return Result(
            x=x,
            y=y,
            objective=objective if self._certificate is None else objective * math.nan,
            gap=history.gap[-1],
            residual=history.residual[-1],
            status=monitor.status,
            converged=monitor.converged(),
            iterations=monitor.iterations(),
            method=self._plan.name,
            backend=self._measuring.name,
            tau=torch.from_numpy(self._steps.tau.reshape(shape).copy()),
            sigma=torch.from_numpy(self._steps.sigma.reshape(shape).copy()),
            history=history,
            certificate=self._certificate,
        )

    def checkpoint(self) -> Checkpoint:
        """Describe the last check; its point is valid until the solve goes on."""
        steps, counts = self._steps, self.monitor.counts
        return Checkpoint(self._point, counts, steps.tau, steps.sigma, self._balance.updates)

    def _advance(self, method: Method, count: int) -> Point:
        point, origin = method.advance(count, self._steps, self.monitor.active), self._origin
        self._point = point if origin is None else Point(_translate(point.x, origin), point.y)
        return point

    def _check_early(self, method: Method, iterations: int, end: int) -> int:
        """Stop samples within a block where their gap should be small. Return the count reached.

        A pause changes no iterate and no step, so the other samples go on as they would alone.
        """
        for pause in method.pauses(iterations, end):
            if (hopeful := self.monitor.hopeful(pause)).any():
                self._advance(method, pause - iterations)
                iterations, table = pause, self._measuring.sums(self._point, self._steps, hopeful)
                point = self._structure.prefetch(self._point)
                measures = self._structure.conclude(_fetch(table)[0], point, self._steps)
                self.monitor.finish_early(pause, measures, hopeful)
        return iterations

    def _rebalance(self, check: Check) -> None:
        if (factor := self._balance.factor(check)) is not None:
            factor = np.where(self.monitor.active, factor, 1.0)
            self._steps = self._plan.rule.rebalanced(self._steps, factor)

    def _detect_infeasibility(self) -> None:
        if (proof := self._structure.detect_infeasibility(self._point)) is not None:
            self._certificate = proof.ray
            self.monitor.finish(Status.INFEASIBLE if proof.infeasible else Status.UNBOUNDED)

    def _block_length(self, iterations: int) -> int:
        """Space the checks so that their cost equals the iterations wasted after convergence.

        It depends on the count alone, so a sample stops where it would stop outside its batch.
        """
        cost = self._structure.check_cost
        best = math.sqrt(2 * cost * max(iterations, cost))
        length = self._options.check_every or 10 * max(1, round(best / 10))
        return min(length, self._options.max_iter - iterations)

    def _measure(self, iterations: int, *statistics: list[Tensor]) -> tuple[Any, ...]:
        """Measure and record the current point, fetching the given statistics on the same trip."""
        point, steps = self._point, self._steps
        smoothed = self._options.stop == "smoothed_gap"
        extra = [stopping_gap(self._problem, point, steps)] if smoothed else []
        table = self._measuring.sums(point, steps, self.monitor.active)
        point = self._structure.prefetch(point)
        sums, gap, *fetched = _fetch(table, extra, *statistics)
        of_point = self._structure.conclude(sums, point, steps)
        options = self._options
        tol = options.tol if options.stop == "auto" else 0.0
        ending, kkt_tol = self.monitor.ending(iterations, of_point), options.tol * (not smoothed)
        goal = Goal(tol, self.monitor.active, iterations, ending, kkt_tol)
        measures = self._structure.prove(of_point, point, steps, goal)
        if smoothed:
            # A start outside the domain of f is infinitely far off, but has not diverged.
            size = np.maximum(np.abs(measures.objective), 1)
            measures = measures._replace(residual=np.where(np.isinf(size), math.inf, gap[0] / size))
        self.monitor.record(iterations, measures)
        return of_point, *fetched  # A proven bound may be older, and must not steer the steps.


def _fetch(table: Tensor, *groups: list[Tensor]) -> list[np.ndarray]:
    """Bring a table and groups of columns to the host at once; a group comes back as rows."""
    columns = [column for group in groups for column in group]
    host = to_host(torch.column_stack([table, *columns]) if columns else table).astype(float)
    ends = list(accumulate(map(len, groups), initial=table.shape[1]))
    return [host[:, : ends[0]], *(host[:, start:stop].T for start, stop in pairwise(ends))]


def _translate(x: Tensor, offset: Tensor) -> Tensor:
    moved = copy(x)
    computable(moved)[...] += computable(offset)
    return moved
