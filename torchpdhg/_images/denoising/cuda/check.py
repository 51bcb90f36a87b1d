"""Compares the kernels with plain torch on a tiny problem."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpdhg._core.backend import Backend, Block
from torchpdhg._core.problem import Problem
from torchpdhg._core.state import Point, Steps
from torchpdhg._images.denoising.in_memory import Denoising
from torchpdhg._images.denoising.rules import Sums
from torchpdhg._solver.iteration import TorchBackend
from torchpdhg._tensors import Shape, to_host
from torchpdhg.functions import L1, L21, SquaredL2
from torchpdhg.operators import Gradient

# Just over one tile along each axis.
_SHAPE, _SPACING = (2, 9, 67), (1.5, 0.8, 1.1)
_TOLERANCE = 1000  # in units of rounding


class Variant(NamedTuple):
    """All that the compiled code depends on."""

    device: torch.device
    dtype: torch.dtype
    channels: int
    dims: int
    quadratic: bool
    weight_map: bool
    radius_map: bool


def variant_of(structure: Denoising) -> Variant:
    return Variant(
        structure.problem.device,
        structure.problem.dtype,
        structure.channels,
        len(structure.spatial_shape),
        structure.quadratic,
        structure.weight.map is not None,
        structure.radius.map is not None,
    )


def find_differences(backend: Callable[[Denoising], Backend], variant: Variant) -> list[str]:
    """Run a block and the sums on the second of two samples; name the results that are wrong."""
    rng = np.random.default_rng(0)

    def draw(shape: Shape) -> Tensor:
        return torch.from_numpy(rng.uniform(0.1, 1, shape)).to(variant.device, variant.dtype)

    dims = variant.dims
    A = Gradient((variant.channels, *_SHAPE[-dims:]), _SPACING[-dims:], spatial_dims=dims)
    primal, dual = (2, *A.in_shape), (2, *A.out_shape)
    weight = draw(primal) if variant.weight_map else 0.6
    radius = draw((2, 1, 1, *_SHAPE[-dims:])) if variant.radius_map else 0.7
    f = (SquaredL2 if variant.quadratic else L1)(weight, draw(primal))
    structure = Denoising(Problem(f, L21(radius, dim=(1, 2)), A, batch_shape=2), lambda *_: None)
    steps = Steps(structure.batch, np.array([0.1, 0.2]), np.array([0.5, 0.3]))
    start, anchor = (Point(draw(primal), draw(dual) - 0.5) for _ in range(2))
    active, age = np.array([False, True]), np.array([0, 3])

    def run(engine: Backend) -> dict[str, np.ndarray]:
        z, mean = start.copy(), anchor.copy()
        engine.advance(z, Block(steps, active, np.array([1.5]), age, anchor, mean))
        engine.advance(z, Block(steps, active, np.ones(1), age))
        names = ("x", "y", "mean of x", "mean of y", *Sums._fields)
        results = (*z, *mean, *engine.sums(start, steps, active)[1])
        return dict(zip(names, map(to_host, results), strict=True))

    found, expected = run(backend(structure)), run(TorchBackend(structure))
    tolerance = _TOLERANCE * torch.finfo(variant.dtype).eps
    return [
        name
        for name in expected
        if not np.allclose(found[name], expected[name], rtol=tolerance, atol=tolerance)
    ]
