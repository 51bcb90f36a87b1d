"""Iterations without checks, for solves whose length is known beforehand."""

from collections.abc import Sequence

import numpy as np

from torchpdhg._core.state import Point
from torchpdhg._core.structure import Structure
from torchpdhg._solver.backends import select_backend
from torchpdhg._solver.options import Options
from torchpdhg._solver.plan import Plan
from torchpdhg._solver.run import solving_context
from torchpdhg._tensors import computable


def run_unchecked(
    structure: Structure,
    counts: int | np.ndarray,
    start: Point,
    primal_weights: Sequence[np.ndarray] = (),
    backend: str = "auto",
) -> Point:
    """Run each sample's count of iterations, and return the last point. `start` is overwritten.

    They run once with each of the primal weights, or by default once with the first steps.
    """
    with solving_context(structure.problem.device):
        plan, recentred = Plan(structure, Options()), structure.recentred()
        engine = select_backend(recentred.structure if recentred else structure, backend)
        if recentred:
            computable(start.x)[...] -= computable(recentred.origin)
        method, counts = plan.method(engine, start), np.full(structure.batch.size, counts)
        method.begin(plan.steps, counts > 0)
        for steps in [*map(plan.rule.from_primal_weight, primal_weights)] or [plan.steps]:
            for count in np.unique(counts).tolist():
                point = method.advance(count, steps, counts == count)
                method.resume(counts == count, steps, counts == count)
        if recentred:
            computable(point.x)[...] += computable(recentred.origin)
        return point
