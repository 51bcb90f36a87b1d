"""Compares a fused back end with plain torch, which is the oracle of every kernel."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from torchpdhg._core.backend import Backend, Block
from torchpdhg._core.state import Point, Steps
from torchpdhg._core.structure import Structure
from torchpdhg._solver.iteration import TorchBackend
from torchpdhg._tensors import Shape, to_host

TOLERANCE = 1000  # in roundings of a result's largest entry


def find_differences(fused: Backend, structure: Structure, steps: Steps) -> list[str]:
    """Name the results that are wrong, as `measure_errors` finds them."""
    return wrong_among(measure_errors(fused, structure, steps))


def trial_steps(structure: Structure) -> Steps:
    """Return steps that converge, and that differ from each other and between samples."""
    scaling, batch = structure.tuning(precondition=True).scaling, structure.batch
    length = 0.9 / ((structure.problem.A.norm() if scaling is None else scaling.norm) or 1.0)
    weights = 1.5 + np.arange(batch.size)
    return Steps(batch, length / weights, length * weights, *(scaling or ())[:2])


def wrong_among(errors: Mapping[str, float]) -> list[str]:
    return [name for name, error in errors.items() if not error <= TOLERANCE]


def measure_errors(fused: Backend, structure: Structure, steps: Steps) -> dict[str, float]:
    """Run all that a back end does from a random point, and return the errors in roundings.

    Only the last sample is active, so the others must stay as they are.
    """
    p, rng, size = structure.problem, np.random.default_rng(0), structure.batch.size

    def draw(shape: Shape, lowest: float) -> Tensor:
        return torch.from_numpy(rng.uniform(lowest, lowest + 1, shape)).to(p.dtype).to(p.device)

    start, anchor = (Point(draw(p.primal_shape, 0.1), draw(p.dual_shape, -0.5)) for _ in range(2))
    active, age = np.arange(size) == size - 1, np.full(size, 3)

    def run(backend: Backend) -> dict[str, Tensor]:
        z, mean = start.copy(), anchor.copy()
        backend.enter(z, steps, active)
        backend.advance(z, Block(steps, active, np.array([1.5]), age, anchor))
        backend.advance(z, Block(steps, active, np.ones(1), age, mean=mean))
        return dict(zip(("x", "y", "mean of x", "mean of y"), (*z, *mean), strict=True))

    plain = TorchBackend(structure)
    found, expected = run(fused), run(plain)
    feasible = Point(expected["x"], expected["y"])  # Elsewhere some sums would be infinite.
    for results, backend in (found, fused), (expected, plain):
        table = backend.sums(feasible, steps, active)
        results.update({f"sum {k}": entry for k, entry in enumerate(table[-1])})
    return {name: error_of(found[name], expected[name], p.dtype) for name in expected}


def error_of(found: Tensor, expected: Tensor, dtype: torch.dtype) -> float:
    """Return the largest difference, in roundings of one or of the largest finite entry."""
    a, b = (np.atleast_1d(to_host(part)).astype(float) for part in (found, expected))
    differ = (a != b) & ~(np.isnan(a) & np.isnan(b))
    size = np.abs(b[np.isfinite(b)]).max(initial=1.0)
    return float(np.abs(a[differ] - b[differ]).max(initial=0.0) / size / torch.finfo(dtype).eps)
