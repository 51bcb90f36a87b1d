"""Iterations without checks, for solves so short that a check would be much of their cost."""

import numpy as np

from torchpdhg._core.state import Point
from torchpdhg._core.structure import Structure
from torchpdhg._solver.iteration import select_backend
from torchpdhg._solver.options import Options
from torchpdhg._solver.plan import Plan
from torchpdhg._solver.run import solving_context
from torchpdhg._tensors import computable


def run_unchecked(structure: Structure, count: int, start: Point) -> Point:
    """Run iterations with the first steps, and return the last point. `start` is overwritten."""
    with solving_context(structure.problem.device):
        plan, recentred = Plan(structure, Options()), structure.recentred()
        backend = select_backend(recentred.structure if recentred else structure, "auto")
        if recentred:
            computable(start.x)[...] -= computable(recentred.origin)
        method, active = plan.method(backend, start), np.ones(structure.batch.size, bool)
        method.begin(plan.steps, active)
        point = method.advance(count, plan.steps, active)
        if recentred:
            computable(point.x)[...] += computable(recentred.origin)
        return point
